package filesearch

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/stepnet/stepnet/filesearch/internal/layout"
	"github.com/stepnet/stepnet/filesearch/internal/message"
	"github.com/stepnet/stepnet/filesearch/internal/spelling"
	"github.com/stepnet/stepnet/transport"
)

// Hash is the SHA-256 of a file's contents.
type Hash [sha256.Size]byte

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// File describes a shared file.
type File struct {
	// Name is its path in the shared folder, with slashes.
	Name     string
	Size     int64
	Hash     Hash
	Keywords []string
	// Version is what a transport.FileStat reports while the file has this hash.
	Version int64
}

// Share offers a file to searches and fetches, in place of any of that name. Like
// [Node.Unshare], it causes no message, event or file request, and moves no deadline.
func (n *Node) Share(f File) error {
	err := checkFile(f.Name, f.Size)
	if err == nil {
		err = checkKeywords(f.Keywords)
	}
	if err != nil {
		return fmt.Errorf("filesearch: share %.200q: %w", f.Name, err)
	}
	n.index.add(f)
	return nil
}

// Unshare withdraws a file, if it is shared.
func (n *Node) Unshare(name string) { n.index.remove(name) }

func checkFile(name string, size int64) error {
	switch {
	case len(name) > MaxNameBytes:
		return fmt.Errorf("the name is %w: over %d bytes", transport.ErrTooLarge, MaxNameBytes)
	case size < 0:
		return fmt.Errorf("the size is %d", size)
	}
	return layout.CheckName(name)
}

func checkKeywords(keywords []string) error {
	if len(keywords) > MaxKeywords {
		return fmt.Errorf("the list of keywords is %w: over %d", transport.ErrTooLarge, MaxKeywords)
	}
	if slices.ContainsFunc(keywords, func(k string) bool { return len(k) > MaxKeywordBytes }) {
		return fmt.Errorf("a keyword is %w: over %d bytes", transport.ErrTooLarge, MaxKeywordBytes)
	}
	return nil
}

// index finds files by name and by term. A search reads only the list of its
// rarest term.
type index struct {
	byName map[string]*entry
	byTerm map[string]posting
}

type entry struct {
	File
	text    string   // the folded name, then the folded keywords, each ended by a NUL
	terms   []string // sorted
	removed bool
	stale   bool
}

// posting lists the files with a term. Removed ones stay until they are half of
// it, which makes removal constant in time on average.
type posting struct {
	entries []*entry
	removed int
}

func (x *index) add(f File) {
	if x.byName == nil {
		x.byName, x.byTerm = make(map[string]*entry), make(map[string]posting)
	}
	x.remove(f.Name)
	f.Keywords = slices.Clone(f.Keywords)
	e := &entry{File: f}
	var text strings.Builder
	for _, part := range append([]string{f.Name}, f.Keywords...) {
		text.WriteString(spelling.Fold(part))
		text.WriteByte(0)
	}
	e.text = text.String()
	for part := range strings.SplitSeq(e.text[:len(e.text)-1], "\x00") {
		e.terms = appendTerms(e.terms, part)
	}
	// Without these, "+++" would not find "notes/+++", where it is no word of its own.
	if name, _, _ := strings.Cut(e.text, "\x00"); strings.Contains(name, "/") {
		for part := range strings.SplitSeq(name, "/") {
			e.terms = appendTerms(e.terms, part)
		}
	}
	e.terms = slices.Clone(distinct(e.terms))
	x.byName[f.Name] = e
	for _, term := range e.terms {
		p := x.byTerm[term]
		p.entries = append(p.entries, e)
		x.byTerm[term] = p
	}
}

func (x *index) remove(name string) {
	e := x.byName[name]
	if e == nil {
		return
	}
	delete(x.byName, name)
	e.removed = true
	for _, term := range e.terms {
		p := x.byTerm[term]
		if p.removed++; 2*p.removed > len(p.entries) {
			p = posting{entries: slices.DeleteFunc(p.entries, func(e *entry) bool { return e.removed })}
		}
		if x.byTerm[term] = p; len(p.entries) == 0 {
			delete(x.byTerm, term)
		}
	}
}

// candidates returns a list that holds every file with all the terms.
func (x *index) candidates(terms []string) []*entry {
	shortest := x.byTerm[terms[0]].entries
	for _, term := range terms[1:] {
		if entries := x.byTerm[term].entries; len(entries) < len(shortest) {
			shortest = entries
		}
	}
	return shortest
}

func (x *index) search(query string, limit int) (hits []message.Hit, more bool) {
	query = spelling.Fold(query)
	terms, spelled := distinct(appendTerms(nil, query)), words(query)
	for _, e := range x.candidates(terms) {
		if !e.matches(terms, spelled) {
			continue
		}
		if len(hits) == limit {
			return hits, true
		}
		hits = append(hits, message.Hit{Name: e.Name, Size: e.Size, Hash: e.Hash})
	}
	return hits, false
}

// matches needs each word as it was spelled, besides its terms, so that "a.txt"
// does not find "a.b.txt", nor "c++" every "c".
func (e *entry) matches(terms, spelled []string) bool {
	for _, term := range terms {
		if _, ok := slices.BinarySearch(e.terms, term); !ok {
			return false
		}
	}
	return !e.removed && !slices.ContainsFunc(spelled, func(word string) bool { return !strings.Contains(e.text, word) })
}

// lookup finds the file of that name, or else the only one with another spelling
// of it: a name that was read off a screen is typed the way the keyboard likes.
func (x *index) lookup(name string) *entry {
	if e := x.byName[name]; e != nil {
		return e
	}
	var found *entry
	name = spelling.Fold(name)
	for _, e := range x.candidates(appendTerms(nil, name)) {
		if folded, _, _ := strings.Cut(e.text, "\x00"); !e.removed && folded == name {
			if found != nil {
				return nil
			}
			found = e
		}
	}
	return found
}
