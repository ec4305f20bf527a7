// Package store is the node's durable key-value store, on Pebble.
package store

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// format is the version of the keys and records. A release that changes them migrates the older ones.
const (
	format    = 1
	formatKey = "format"
)

// Store is safe for concurrent use until Close.
type Store struct {
	db     *pebble.DB
	groups groups
}

// Entry is a key and its value. An empty value deletes the key.
type Entry struct {
	Key   string
	Value []byte
}

// Open opens or makes the store in a folder; with none, it lives in memory.
func Open(dir string, log *slog.Logger) (*Store, error) {
	// The format is pinned, so that a newer Pebble does not change it unasked.
	options := &pebble.Options{Logger: pebbleLog{log}, FormatMajorVersion: pebble.FormatTableFormatV6}
	if dir == "" {
		options.FS = vfs.NewMem()
	} else if err := makePrivate(dir); err != nil {
		return nil, err
	}
	db, err := pebble.Open(dir, options)
	if errors.Is(err, syscall.EAGAIN) {
		return nil, fmt.Errorf("%s is in use by another node; stop that one, or change node.state", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", dir, err)
	}
	s := &Store{db: db}
	if err := s.checkFormat(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), s.Close())
	}
	return s, nil
}

// makePrivate keeps other users out: the records hold keys.
func makePrivate(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return os.Chmod(dir, 0o700)
}

func (s *Store) checkFormat() error {
	stored, err := s.Get(formatKey)
	switch want := strconv.Itoa(format); {
	case err != nil:
		return err
	case stored == nil:
		return s.Commit(Entry{formatKey, []byte(want)})
	case string(stored) != want:
		return fmt.Errorf("the store has format %q, and this version reads only %s; run a newer gateway", stored, want)
	}
	return nil
}

// Get gives a key's value, or nil.
func (s *Store) Get(key string) ([]byte, error) {
	value, closer, err := s.db.Get([]byte(key))
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer closer.Close()
	return bytes.Clone(value), nil
}

// Scan visits, in order, the keys that have a prefix and come after prefix+after,
// until visit returns false. It gives them without the prefix. The value is valid only during the call.
func (s *Store) Scan(prefix, after string, visit func(key string, value []byte) bool) error {
	cursor, err := s.db.NewIter(&pebble.IterOptions{
		LowerBound: []byte(prefix + after + "\x00"),
		UpperBound: []byte(prefix + "\xff"),
	})
	if err != nil {
		return err
	}
	for more := cursor.First(); more && visit(string(cursor.Key()[len(prefix):]), cursor.Value()); {
		more = cursor.Next()
	}
	return cursor.Close()
}

// Close closes the store.
func (s *Store) Close() error { return s.db.Close() }

type pebbleLog struct{ log *slog.Logger }

func (p pebbleLog) Infof(format string, arguments ...any) {
	p.log.Debug("store", "detail", fmt.Sprintf(format, arguments...))
}

func (p pebbleLog) Errorf(format string, arguments ...any) {
	p.log.Error("store", "detail", fmt.Sprintf(format, arguments...))
}

// Fatalf must not return: Pebble calls it when it can no longer tell what is on disk.
func (p pebbleLog) Fatalf(format string, arguments ...any) {
	p.Errorf(format, arguments...)
	os.Exit(1)
}
