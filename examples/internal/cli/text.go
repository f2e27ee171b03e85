package cli

import (
	"errors"
	"runtime"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Escape makes text safe for one line of a terminal. Control characters, line
// breaks, overrides of the writing direction and bytes that are not UTF-8 become
// Go escapes. All else stays, backslashes too.
func Escape(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, unsafeRune) {
		return text
	}
	var b strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if unsafeRune(r) || (r == utf8.RuneError && size == 1) {
			quoted := strconv.QuoteToASCII(text[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		} else {
			b.WriteString(text[:size])
		}
		text = text[size:]
	}
	return b.String()
}

func unsafeRune(r rune) bool {
	return unicode.IsControl(r) || (r >= '\u2028' && r <= '\u202e') || (r >= '\u2066' && r <= '\u2069')
}

// Fields splits a line at spaces. A field that begins with a double quote, plain
// or typographic, runs to the closing one. Inside, the escapes that Escape writes
// stand for their characters, as do \" and \\; on Windows, whose paths are full
// of backslashes, only \" does.
func Fields(line string) ([]string, error) {
	var fields []string
	for line = strings.TrimSpace(line); line != ""; line = strings.TrimSpace(line) {
		first, size := utf8.DecodeRuneInString(line)
		if closer, ok := map[rune]rune{'"': '"', '“': '”'}[first]; ok {
			field, rest, err := quoted(line[size:], closer)
			if err != nil {
				return nil, err
			}
			fields, line = append(fields, field), rest
			continue
		}
		end := strings.IndexFunc(line, unicode.IsSpace)
		if end < 0 {
			end = len(line)
		}
		fields, line = append(fields, line[:end]), line[end:]
	}
	return fields, nil
}

func quoted(text string, closer rune) (field, rest string, err error) {
	var b strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if r == closer {
			return b.String(), text[size:], nil
		}
		if r == '\\' && (runtime.GOOS != "windows" || strings.HasPrefix(text, `\"`)) {
			if value, multibyte, tail, err := strconv.UnquoteChar(text, '"'); err == nil {
				if text = tail; multibyte {
					b.WriteRune(value)
				} else {
					b.WriteByte(byte(value))
				}
				continue
			}
		}
		b.WriteString(text[:size])
		text = text[size:]
	}
	return "", "", errors.New("a double quote is not closed")
}

// MemberState is the word for a member of a cluster in a listing.
func MemberState(leaving, reachable bool) string {
	switch {
	case leaving:
		return "leaving"
	case reachable:
		return "up"
	}
	return "unreachable"
}
