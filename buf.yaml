version: v2
modules:
  - path: sdk/proto
  - path: core/internal/record
