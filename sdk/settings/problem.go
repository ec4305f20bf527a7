// Package settings reads what operators write, and says where it is wrong.
package settings

import (
	"fmt"
	"strings"
)

// Problem is one mistake. Return several with [errors.Join].
type Problem struct {
	// Path is the keys and list indexes that lead to a setting.
	Path []string
	// File and Line place the mistake. The core fills them in from Path where they are empty.
	File string
	Line int
	// Message says what is wrong and how to mend it.
	Message string
}

// Problemf reports a mistake at a dotted path, such as "listen" or "clients.0.secret".
func Problemf(path, format string, arguments ...any) error {
	return &Problem{Path: strings.Split(path, "."), Message: fmt.Sprintf(format, arguments...)}
}

func (p *Problem) Error() string {
	text := p.Message
	if len(p.Path) > 0 {
		text = strings.Join(p.Path, ".") + ": " + text
	}
	switch {
	case p.File != "" && p.Line > 0:
		return fmt.Sprintf("%s:%d: %s", p.File, p.Line, text)
	case p.File != "":
		return p.File + ": " + text
	}
	return text
}

// Problems lists the mistakes in an error. One that is no [Problem] becomes one without a place.
func Problems(err error) []*Problem {
	switch err := err.(type) { //nolint:errorlint // a wrapped error keeps its whole text
	case nil:
		return nil
	case *Problem:
		return []*Problem{err}
	case interface{ Unwrap() []error }:
		var all []*Problem
		for _, inner := range err.Unwrap() {
			all = append(all, Problems(inner)...)
		}
		return all
	}
	return []*Problem{{Message: err.Error()}}
}
