package btree

import (
	"encoding/binary"
	"slices"
	"sort"
)

// list holds the entries of one node, sorted by key, in memory without pointers.
type list struct {
	// data has each entry as the length of its key, the key and the value.
	data []byte
	// starts has where each entry begins.
	starts []uint32
}

const lengthBytes = 4

func (l *list) len() int { return len(l.starts) }

// start allows for the place after the last entry.
func (l *list) start(i int) int {
	if i == l.len() {
		return len(l.data)
	}
	return int(l.starts[i])
}

func (l *list) key(i int) []byte {
	entry := l.data[l.starts[i]:]
	return entry[lengthBytes:][:binary.LittleEndian.Uint32(entry)]
}

func (l *list) value(i int) []byte {
	return slices.Clip(l.data[l.start(i)+lengthBytes+len(l.key(i)) : l.start(i+1)])
}

// search returns the place of key among the entries from first on.
func (l *list) search(first int, key string) (i int, found bool) {
	i = first + sort.Search(l.len()-first, func(i int) bool { return string(l.key(first+i)) >= key })
	return i, i < l.len() && string(l.key(i)) == key
}

func (l *list) insert(i int, key string, value []byte) {
	l.starts = slices.Insert(l.starts, i, uint32(l.start(i)))
	l.overwrite(i, key, value)
}

func (l *list) overwrite(i int, key string, value []byte) {
	entry := l.resize(i, lengthBytes+len(key)+len(value))
	binary.LittleEndian.PutUint32(entry, uint32(len(key)))
	copy(entry[lengthBytes:], key)
	copy(entry[lengthBytes+len(key):], value)
}

func (l *list) delete(i int) {
	l.resize(i, 0)
	l.starts = slices.Delete(l.starts, i, i+1)
}

// resize moves the entries after entry i, and returns its new room.
func (l *list) resize(i, size int) []byte {
	start, end := l.start(i), l.start(i+1)
	growth := size - (end - start)
	if growth == 0 {
		return l.data[start:end]
	}
	old := l.data
	total := len(old) + growth
	if total > cap(old) || cap(old) > 2*max(total, nodeBytes) {
		// Doubling stops at the size at which a node splits.
		l.data = append(make([]byte, 0, max(total, min(2*total, nodeBytes+nodeBytes/8))), old[:start]...)
	}
	l.data = l.data[:total]
	copy(l.data[start+size:], old[end:])
	for j := i + 1; j < l.len(); j++ {
		l.starts[j] = uint32(int(l.starts[j]) + growth)
	}
	return l.data[start : start+size]
}

// extend appends copies of the entries of other from first up to end.
func (l *list) extend(other *list, first, end int) {
	shift := len(l.data) - other.start(first)
	l.starts = slices.Grow(l.starts, end-first)
	for _, start := range other.starts[first:end] {
		l.starts = append(l.starts, uint32(int(start)+shift))
	}
	l.data = append(l.data, other.data[other.start(first):other.start(end)]...)
}
