version: v2
plugins:
  - local: protoc-gen-go
    out: .
    opt: module=github.com/anchorgate/anchorgate
  - local: protoc-gen-go-grpc
    out: .
    opt: [module=github.com/anchorgate/anchorgate, require_unimplemented_servers=false]
