package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

// proof is a passing test's claim, made with labtest.Proves.
type proof struct{ procedure, judge, test string }

// event is a line of `go test -json`.
type event struct {
	Action, Package, Test, Output, Key, Value string
}

type testID struct{ pkg, name string }

// readProofs also passes on each package's result, and the output of what failed.
func readProofs(events io.Reader, progress io.Writer) ([]proof, error) {
	var proofs []proof
	claims, output, results := map[testID][]proof{}, map[testID]string{}, map[string]int{}
	for decoder := json.NewDecoder(events); decoder.More(); {
		var e event
		if err := decoder.Decode(&e); err != nil {
			return nil, fmt.Errorf("the input is not that of `go test -json`: %w", err)
		}
		id := testID{e.Package, e.Test}
		switch e.Action {
		case "output", "build-output":
			if e.Test == "" {
				_, _ = io.WriteString(progress, e.Output)
			} else {
				output[id] += e.Output
			}
		case "attr":
			if procedure, judge, _ := strings.Cut(e.Value, " "); e.Key == "proves" {
				test, _, _ := strings.Cut(e.Test, "/")
				claims[id] = append(claims[id], proof{procedure, judge, test})
			}
		case "pass", "skip", "fail":
			if e.Test != "" || e.Action == "fail" {
				results[e.Action]++
			}
			if e.Action == "pass" {
				proofs = append(proofs, claims[id]...)
			}
			if e.Action != "fail" {
				delete(output, id)
			}
		}
	}
	// What is left failed, or was cut off by a crash.
	for _, text := range output {
		_, _ = io.WriteString(progress, text)
	}
	_, _ = fmt.Fprintf(progress, "%d passed, %d failed, %d skipped\n", results["pass"], results["fail"], results["skip"])
	if results["fail"] > 0 || results["pass"] == 0 {
		return nil, errors.New("the tests did not pass")
	}
	return proofs, nil
}
