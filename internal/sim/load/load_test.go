package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"
)

func TestRunKeepsToItsWindowAndCountsByCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs [100]atomic.Int32
		result := Run(t.Context(), Plan{Count: len(runs), InFlight: 4}, func(_ context.Context, i int) error {
			runs[i].Add(1)
			time.Sleep(time.Second)
			if i%10 == 0 {
				return errors.New("full")
			}
			return nil
		})
		for i := range runs {
			if n := runs[i].Load(); n != 1 {
				t.Errorf("%d ran %d times", i, n)
			}
		}
		if result.Succeeded != 90 || !maps.Equal(result.Failures, map[string]int{"full": 10}) || result.Seconds != 25 || result.Latency.P50 != 1000 {
			t.Errorf("%+v", result)
		}
	})
}

func TestRateDoesNotWaitForAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		result := Run(t.Context(), Plan{Count: 101, InFlight: 1000, Rate: 100}, func(context.Context, int) error {
			time.Sleep(5 * time.Second)
			return nil
		})
		if result.Offering != time.Second || result.Seconds != 6 {
			t.Errorf("%+v", result)
		}
	})
}

func TestInterruptLetsThoseUnderWayFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 1500*time.Millisecond)
		defer cancel()
		result := Run(ctx, Plan{Count: 100, InFlight: 3}, func(ctx context.Context, _ int) error {
			time.Sleep(time.Second)
			return ctx.Err()
		})
		if result.Started != 6 || result.Succeeded != 6 {
			t.Errorf("%+v", result)
		}
	})
}

func TestOnlyWholeSilenceEndsARun(t *testing.T) {
	for name, answers := range map[string]bool{"silent": false, "lossy": true} {
		synctest.Test(t, func(t *testing.T) {
			result := Run(t.Context(), Plan{Count: 1000, InFlight: 8}, func(ctx context.Context, i int) error {
				if answers && i%300 != 0 {
					time.Sleep(time.Second)
					return nil
				}
				<-ctx.Done()
				return ErrNoAnswer
			})
			if answers && result.Started != 1000 || !answers && result.Started > 16 {
				t.Errorf("%s: %+v", name, result)
			}
		})
	}
}

func TestCausesAreBounded(t *testing.T) {
	result := Run(t.Context(), Plan{Count: 1000, InFlight: 1}, func(_ context.Context, i int) error { return fmt.Errorf("%d", i) })
	if len(result.Failures) != maxCauses+1 || result.Failures["other"] != 1000-maxCauses {
		t.Error(result.Failures)
	}
}

func TestQuantilesAreWithinOnePercent(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(rapid.Int64Range(1000, int64(time.Minute)), 100, 100).Draw(t, "values")
		var h histogram
		for _, value := range values {
			h.add(time.Duration(value))
		}
		slices.Sort(values)
		for q, want := range map[float64]int64{0.5: values[49], 0.99: values[98], 1: values[99]} {
			if ratio := float64(h.quantile(q)) / float64(want); ratio < 0.999 || ratio > 1.0101 {
				t.Fatalf("quantile %v is %v, not %v", q, h.quantile(q), time.Duration(want))
			}
		}
	})
}

func TestStreamFindsLossAndCopies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stream, other := NewStream(), NewStream()
		other.tag = stream.tag + 1
		other.Run(t.Context(), 1, 1, 0, func(_ int, payload []byte) { stream.Arrive(payload) })
		stream.Run(t.Context(), 200, 100, 40, func(i int, payload []byte) {
			payload = bytes.Clone(payload)
			switch i {
			case 0, 64:
				stream.Arrive(payload[:MinPayload-1])
			case 63:
				stream.Arrive(payload)
				stream.Arrive(payload)
			case 199:
				time.AfterFunc(time.Second, func() { stream.Arrive(payload) })
			default:
				stream.Arrive(payload)
			}
		})
		want := Tally{Sent: 200, Delivered: 198, Lost: 2, Duplicated: 1, Seconds: 2, PerSecond: 99, Latency: Latency{P999: 1000, Max: 1000}}
		if got := stream.Tally(); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
