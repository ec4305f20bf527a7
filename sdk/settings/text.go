package settings

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ReadText reads a text file of at most limit bytes as people save it: UTF-8,
// UTF-16 or UTF-32, with or without a byte-order mark, with any line ending.
// It gives UTF-8 with "\n". A byte that is none of these becomes U+FFFD, so
// that a legacy code page in a comment does no harm. Its errors are a [Problem].
func ReadText(path string, limit int64) (string, error) {
	raw, err := readAtMost(path, limit)
	if err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
		return "", &Problem{File: path, Message: "cannot be read: " + err.Error()}
	}
	if wide := wideEncoding(raw); wide != nil {
		if raw, err = wide.NewDecoder().Bytes(raw); err != nil {
			return "", &Problem{File: path, Message: "is damaged; save it as UTF-8"}
		}
	}
	if bytes.IndexByte(raw, 0) >= 0 {
		return "", &Problem{File: path, Message: "is not a text file; save it as plain text in UTF-8"}
	}
	text := strings.ToValidUTF8(strings.TrimLeft(string(raw), "\uFEFF"), string(utf8.RuneError))
	text = strings.TrimSuffix(text, "\x1a") // the end-of-file mark of DOS tools
	return strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text), nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err == nil && int64(len(raw)) > limit {
		err = fmt.Errorf("it is larger than the limit of %d bytes", limit)
	}
	return raw, err
}

// wideEncoding goes by the byte-order mark, or by the zero bytes around a first ASCII letter.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	switch {
	case len(raw) < 2:
		return nil
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
