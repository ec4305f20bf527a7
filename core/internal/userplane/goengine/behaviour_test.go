package goengine_test

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/anchorgate/anchorgate/core/internal/userplane/enginetest"
	"github.com/anchorgate/anchorgate/core/internal/userplane/goengine"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestBehaviour(t *testing.T) { enginetest.Run(t, goengine.New) }
