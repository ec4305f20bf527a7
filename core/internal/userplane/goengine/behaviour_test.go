package goengine_test

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/anchorgate/anchorgate/core/internal/userplane/enginetest"
	"github.com/anchorgate/anchorgate/core/internal/userplane/goengine"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestBehaviour(t *testing.T) { enginetest.Run(t, goengine.New) }

func TestNoAllocationPerPacket(t *testing.T) { enginetest.NoAllocation(t, goengine.New) }

func BenchmarkForwarding(b *testing.B) { enginetest.Benchmark(b, goengine.New) }

func TestGRE(t *testing.T) { enginetest.RunGRE(t, goengine.New) }

func TestBehaviourWithKernel(t *testing.T) { enginetest.RunWithKernel(t, goengine.New) }
