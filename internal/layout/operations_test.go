package layout

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// noteNames returns the distinct names of notes that stand between two quotes.
func noteNames(text, quote string) []string {
	pattern := regexp.MustCompile(quote + `((?:host|secure|mux|udp|tcp|peerjs|` + protocols + `)\.[a-z_]+)` + quote)
	found := make(map[string]bool)
	for _, match := range pattern.FindAllStringSubmatch(text, -1) {
		found[match[1]] = true
	}
	return slices.Sorted(maps.Keys(found))
}

func TestTheOperatorsPagesListEveryNote(t *testing.T) {
	var code strings.Builder
	for name, text := range files(t, ".go") {
		if !strings.HasSuffix(name, "_test.go") && (strings.Contains(text, "transport.Note") || strings.Contains(text, "notekind.")) {
			code.WriteString(text)
		}
	}
	pages := files(t, ".md")
	listed := noteNames(pages["docs/operations.md"]+pages["docs/notes-and-metrics.md"], "`")
	if diff := cmp.Diff(noteNames(code.String(), `"`), listed); diff != "" {
		t.Errorf("the code (-) and the pages (+) differ:\n%s", diff)
	}
}
