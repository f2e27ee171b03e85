package filesearch

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"
)

// fold gives the same text for all spellings of a name: any case, composed or
// decomposed accents, wide or narrow letters, ligatures, and invisible marks.
func fold(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(text)
	}
	if !utf8.ValidString(text) {
		// The likeliest origin of such a name. It matches its own bytes either way.
		text, _ = charmap.Windows1252.NewDecoder().String(text)
	}
	text = cases.Fold().String(norm.NFKD.String(strings.Map(plain, text)))
	// Turkish pairs İ with i and I with ı, so all four must be one.
	text = strings.ReplaceAll(strings.ReplaceAll(text, "i\u0307", "i"), "ı", "i")
	return norm.NFKC.String(text)
}

// plain undoes what keyboards and editors put in unasked.
func plain(r rune) rune {
	switch {
	case r == '‘' || r == '’':
		return '\''
	case r == '“' || r == '”':
		return '"'
	case unicode.Is(unicode.Pd, r):
		return '-'
	case unicode.In(r, unicode.Cf, unicode.Variation_Selector):
		return -1
	}
	return r
}

func words(folded string) []string {
	return strings.FieldsFunc(folded, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

// isBreak reports whether r ends a run of letters and digits. Many scripts write
// their vowels as marks.
func isBreak(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsNumber(r) && !unicode.IsMark(r) }

// appendTerms adds the keys under which a text is indexed, or looked up: its runs
// of letters and digits, and whole words where there are none.
func appendTerms(terms []string, folded string) []string {
	all := words(folded)
	if len(all) == 0 {
		return append(terms, folded)
	}
	for _, word := range all {
		before := len(terms)
		if terms = slices.AppendSeq(terms, strings.FieldsFuncSeq(word, isBreak)); len(terms) == before {
			terms = append(terms, word)
		}
	}
	return terms
}

func distinct(terms []string) []string {
	slices.Sort(terms)
	return slices.Compact(terms)
}
