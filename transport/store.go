package transport

import (
	"bytes"
	"slices"
	"strings"
)

// Record is one entry of a Store. Its key is not empty.
type Record struct {
	Key   string
	Value []byte
}

// Write sets or deletes one record.
type Write struct {
	Key    string
	Value  []byte
	Delete bool
}

// Writer is a machine with durable state. Its constructor takes the records
// that its Store holds.
type Writer interface {
	// Writes drains the changes made since the last call. They become durable
	// together, before anyone learns of the steps that made them.
	Writes() []Write
}

// Store keeps one machine's records across restarts. It is used by one
// goroutine at a time.
type Store interface {
	// Load returns a copy of every record, in order of key.
	Load() ([]Record, error)
	// Commit applies writes in order, all or none, and returns once they are
	// durable. It keeps no reference to them.
	Commit(writes []Write) error
}

// MemStore is a Store that lasts as long as the process. The zero value is
// empty and ready.
type MemStore struct {
	records map[string][]byte
}

// Load implements [Store].
func (s *MemStore) Load() ([]Record, error) {
	records := make([]Record, 0, len(s.records))
	for key, value := range s.records {
		records = append(records, Record{Key: key, Value: bytes.Clone(value)})
	}
	slices.SortFunc(records, func(a, b Record) int { return strings.Compare(a.Key, b.Key) })
	return records, nil
}

// Commit implements [Store].
func (s *MemStore) Commit(writes []Write) error {
	if s.records == nil {
		s.records = make(map[string][]byte)
	}
	for _, w := range writes {
		if w.Delete {
			delete(s.records, w.Key)
		} else {
			s.records[w.Key] = bytes.Clone(w.Value)
		}
	}
	return nil
}
