package main

import (
	"io"
	"strings"
	"testing"
)

const events = `
{"Action":"attr","Package":"p","Test":"TestA","Key":"proves","Value":"1/a our simulator"}
{"Action":"attr","Package":"p","Test":"TestA/tshark","Key":"proves","Value":"1/a tshark"}
{"Action":"attr","Package":"p","Test":"TestB","Key":"proves","Value":"1/b our simulator"}
{"Action":"skip","Package":"p","Test":"TestA/tshark"}
{"Action":"pass","Package":"p","Test":"TestA"}
{"Action":"skip","Package":"p","Test":"TestB"}
`

func TestOnlyTestsThatPassCount(t *testing.T) {
	proofs, err := readProofs(strings.NewReader(events), io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	text, err := render([]procedure{{"Area", "1/a", "A", "note"}, {"Area", "1/b", "B", ""}}, proofs)
	for _, want := range []string{"## Area: 1 of 2", "| 1/a | A | only our simulator | `TestA` | note |", "Missing: 1/b."} {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s%v", want, text, err)
		}
	}
	if _, err := render(catalogue(), proofs); err == nil {
		t.Error("an unknown id was accepted")
	}
}

func TestAFailureIsShownAndFailsTheRun(t *testing.T) {
	var progress strings.Builder
	failure := `{"Action":"output","Package":"p","Test":"TestC","Output":"the reason\n"}{"Action":"fail","Package":"p","Test":"TestC"}`
	if _, err := readProofs(strings.NewReader(events+failure), &progress); err == nil || progress.String() != "the reason\n1 passed, 1 failed, 2 skipped\n" {
		t.Errorf("got %v and %q", err, progress.String())
	}
}
