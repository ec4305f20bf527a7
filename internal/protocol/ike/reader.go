package ike

import "encoding/binary"

// reader takes fields off the front of its data. Past the end it gives zeros
// and remembers, so that a parser checks once.
type reader struct {
	data   []byte
	failed bool
}

func (r *reader) bytes(n int) []byte {
	if n < 0 || n > len(r.data) {
		r.data, r.failed = nil, true
		return nil
	}
	if n == 0 {
		return nil
	}
	field := r.data[:n:n]
	r.data = r.data[n:]
	return field
}

func (r *reader) rest() []byte { return r.bytes(len(r.data)) }

func (r *reader) uint8() uint8 {
	if b := r.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) uint16() uint16 {
	if b := r.bytes(2); b != nil {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

func (r *reader) uint32() uint32 {
	if b := r.bytes(4); b != nil {
		return binary.BigEndian.Uint32(b)
	}
	return 0
}

// element reads the framing that payloads, proposals, transforms and selectors
// share: two bytes, then a length that counts these four.
func (r *reader) element() (first, second uint8, content *reader) {
	first, second = r.uint8(), r.uint8()
	return first, second, &reader{data: r.bytes(int(r.uint16()) - elementHeaderLen)}
}

func (r *reader) require(condition bool) { r.failed = r.failed || !condition }

func (r *reader) more() bool { return len(r.data) > 0 && !r.failed }

// done reports whether everything was read, and no more.
func (r *reader) done() bool { return len(r.data) == 0 && !r.failed }

const elementHeaderLen = 4

func appendElement(b []byte, first, second uint8, content []byte) []byte {
	b = binary.BigEndian.AppendUint16(append(b, first, second), uint16(elementHeaderLen+len(content)))
	return append(b, content...)
}
