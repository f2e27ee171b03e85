package filesearchsim

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/stepnet/stepnet/filesearch"
)

// This file does to a node's folder what people do, and plays the scanner of filesearchnet,
// which follows them after scanDelay.

const (
	// scanDelay is how long an index lags behind its folder.
	scanDelay = 500 * time.Millisecond
	// A file that is copied in arrives in this many pieces, each before the scanner has seen the last.
	pieces     = 6
	piecePause = scanDelay * 4 / 5
	// maxHashTime is the longest that a file stays announced, if hashing is slow.
	maxHashTime = 12 * time.Second
)

// edit writes a file behind its node's back.
func (s *system) edit(node, part int) {
	s.put(node, part, s.newContent(node, part))
	s.rescan(node, part)
}

// grow copies a new version of a node's own part in, piece by piece. An edit ends the copy.
func (s *system) grow(node int) {
	f := &s.folders[node]
	data := s.newContent(node, node)
	this := f.copies
	for i := 1; i <= pieces; i++ {
		s.world.After(time.Duration(i-1)*piecePause, func() error {
			if f.copies == this {
				s.put(node, node, data[:len(data)*i/pieces])
				f.growing = i < pieces
				s.rescan(node, node)
			}
			return nil
		})
	}
}

// replace puts another folder at a node's path. It has only a new version of the node's own
// part, and none of the partial files or keywords of the old one.
func (s *system) replace(node int) {
	m := s.members[node]
	for _, f := range m.attempts {
		f.swept = true
		f.replaced = true
		m.noteOverwrite(f.part)
	}
	for _, name := range m.host.Files().Names() {
		m.host.Files().Delete(name)
	}
	clear(m.folder().placed)
	m.folder().replacedAt = s.world.Elapsed()
	for _, name := range slices.Sorted(maps.Keys(m.shared)) {
		if part, _ := partOf(name); part != node {
			s.rescan(node, part)
		}
	}
	s.edit(node, node)
}

// rescan notes that a node's index may be wrong about a part, and soon puts it right.
func (s *system) rescan(node, part int) {
	s.changedAt = s.world.Elapsed()
	s.folders[node].editedAt[part] = s.changedAt
	if m := s.members[node]; m != nil {
		m.later(scanDelay, func() { m.fail(m.scan(nameOf(part))) })
	}
}

// scan shares a file as it is on disk, where a crash may have left it.
func (m *member) scan(name string) error {
	part, err := partOf(name)
	if err != nil {
		return fmt.Errorf("intact: %v has a stray file %q: %w", m.host, name, err)
	}
	data, exists := m.host.Files().Get(name)
	switch {
	case !exists:
		m.withdraw(name)
		m.Unshare(name)
		return nil
	case part == m.host.Index() && m.folder().growing:
		m.withdraw(name)
		m.Withhold(name)
		return nil
	}
	file := filesearch.File{
		Name: name, Size: int64(len(data)), Hash: sha256.Sum256(data), Keywords: []string{keywordOf(part)}, Version: m.versionOf(name),
	}
	placed, known := m.folder().placed[name]
	if known && placed != file.Hash {
		return fmt.Errorf("intact: %v has another %q than was put there", m.host, name)
	}
	if !known { // a fetch put it there, and a crash kept that from being reported
		if err := m.checkFetched(file, part); err != nil {
			return err
		}
		m.folder().placed[name] = file.Hash
	}
	if m.system.world.Option(optionSlowHashing) {
		return m.announce(file)
	}
	m.offer(file)
	return m.Share(file)
}

// announce offers a file without its hash, and shares it later unless it has changed by then.
func (m *member) announce(file filesearch.File) error {
	unhashed := file
	unhashed.Hash = filesearch.Hash{}
	m.offer(unhashed)
	m.later(time.Duration(m.system.world.Random(int(maxHashTime/time.Millisecond)))*time.Millisecond, func() {
		if m.folder().placed[file.Name] == file.Hash && m.versionOf(file.Name) == file.Version {
			m.offer(file)
			m.fail(m.Share(file))
		}
	})
	return m.Announce(unhashed)
}

// withdraw records that the node has stopped offering a file.
func (m *member) withdraw(name string) {
	delete(m.shared, name)
	m.withdrawnAt[name] = m.system.world.Elapsed()
	m.system.changedAt = m.system.world.Elapsed()
}

// checkAnswer requires the node's own matches to be files that it offers at this moment.
func (m *member) checkAnswer(msg filesearch.Message) error {
	for _, hit := range msg.Results() {
		f, offered := m.shared[hit.Name]
		if hit.Holder == "" && (!offered || f.Size != hit.Size) && !m.hasJustFetched(hit.Name) {
			return fmt.Errorf("result: %v offers a %q that it has withdrawn", m.host, hit.Name)
		}
	}
	return nil
}

// hasJustFetched reports whether a fetch has put the file in place, although the application
// has not yet read the event that says so.
func (m *member) hasJustFetched(name string) bool {
	data, exists := m.host.Files().Get(name)
	for _, f := range m.fetches {
		if exists && nameOf(f.part) == name && f.content != nil && bytes.Equal(data, f.content) {
			return true
		}
	}
	return false
}
