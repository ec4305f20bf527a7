// Command conformance writes docs/conformance.md from the tests that pass:
//
//	go test -json ./... | go run ./internal/conformance
//
// It prints what `go test` would have, and fails if a test did.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
)

const page = "docs/conformance.md"

func main() {
	check := flag.Bool("check", false, "fail if the page is out of date, instead of writing it")
	flag.Parse()
	if err := run(os.Stdin, os.Stdout, *check); err != nil {
		fmt.Fprintln(os.Stderr, "conformance:", err)
		os.Exit(1)
	}
}

func run(events io.Reader, progress io.Writer, check bool) error {
	proofs, err := readProofs(events, progress)
	if err != nil {
		return err
	}
	text, err := render(catalogue(), proofs)
	if err != nil {
		return err
	}
	if !check {
		return os.WriteFile(page, []byte(text), 0o644)
	}
	if current, err := os.ReadFile(page); err != nil || string(current) != text {
		return errors.Join(err, errors.New(page+" is not what the tests prove; run this again without -check"))
	}
	return nil
}
