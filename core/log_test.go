package core

import (
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anchorgate/anchorgate/core/internal/config"
)

type linesPerWrite []int

func (w *linesPerWrite) Write(text []byte) (int, error) {
	*w = append(*w, strings.Count(string(text), "\n"))
	return len(text), nil
}

func TestABurstOfLinesSharesAWriteAndAnErrorDoesNotWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var writes linesPerWrite
		output := &logBuffer{to: &writes}
		log := newLog(output, config.Log{}).With("plugin", "p")
		for range 5 {
			log.Info("connected")
		}
		time.Sleep(logDelay)
		synctest.Wait()
		log.Info("connected")
		log.Error("failed")
		if !slices.Equal(writes, []int{1, 4, 2}) {
			t.Errorf("got %v", writes)
		}
	})
}
