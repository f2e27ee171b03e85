package suthsung

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/transport"
)

const (
	loadBytes = 1 << 20
	// maxMirrorBytes is more than the file of peers can grow to.
	maxMirrorBytes = 16 << 20
)

// readHeader learns the room's id, which the log and the file of peers both hold,
// so that either can be lost.
func (r *room) readHeader(name string, data []byte) error {
	id, err := logfile.ParseHeader(name, data)
	if err != nil {
		return err
	}
	if r.id != (entry.Hash{}) && id != r.id {
		return errors.New("its files belong to different rooms")
	}
	r.setID(id)
	return nil
}

// load reads what the folder holds, and changes nothing in it.
func (r *room) load(then func(error)) {
	r.readMirror(&r.meta, func(error) {
		r.readMirror(&r.book.file, func(err error) {
			if err == nil {
				err = r.parsePeers()
			}
			if err != nil {
				then(err)
				return
			}
			r.readLog(new(logfile.Scanner), 0, then)
		})
	})
}

func (r *room) readMirror(m *mirror, then func(error)) {
	d, name := &r.node.disk, r.path(m.name)
	d.stat(name, func(stat transport.FileResult) {
		if isMissing(stat.Err) {
			then(nil)
			return
		}
		d.read(name, 0, int(min(stat.Size, maxMirrorBytes)), func(result transport.FileResult) {
			m.stored = bytes.Clone(result.Data)
			then(result.Err)
		})
	})
}

func (r *room) readLog(scanner *logfile.Scanner, offset int64, then func(error)) {
	r.node.disk.read(r.path(logName), offset, loadBytes, func(result transport.FileResult) {
		if result.Err != nil && !isMissing(result.Err) {
			then(result.Err)
			return
		}
		if err := r.takeRecords(scanner.Scan(result.Data)); err != nil {
			then(err)
			return
		}
		if len(result.Data) == loadBytes {
			r.readLog(scanner, offset+loadBytes, then)
			return
		}
		// What follows the last whole record was never confirmed.
		r.journal.size, r.journal.torn = scanner.Whole(), scanner.Whole() < result.Size
		then(nil)
	})
}

func (r *room) takeRecords(records []logfile.Record) error {
	j := &r.journal
	for _, record := range records {
		switch {
		case record.Damaged:
			j.damage = append(j.damage, record)
		case record.Tag == logfile.TagHeader:
			if err := r.readHeader(logName, record.Data); err != nil {
				return err
			}
			j.headed = true
		case record.Tag == logfile.TagEntry:
			j.unindexed = append(j.unindexed, record)
		}
	}
	if r.id != (entry.Hash{}) {
		r.index()
	}
	return nil
}

// index takes in the records that were waiting for the room's id. A signature was
// checked before its entry was stored, and the record's CRC vouches for it since.
// That holds only in this room, which a log without its header must prove.
func (r *room) index() {
	j := &r.journal
	for _, record := range j.unindexed {
		if e, err := r.parser.Parse(record.Data); err == nil && (j.headed || j.proven || e.Verify()) {
			j.proven = true
			r.insert(e)
		} else {
			r.node.dropped++
		}
	}
	j.unindexed = nil
}

// maxMends bounds the work of one opening. The rest is mended at later ones.
const maxMends = 256

// mendLog reports damage and sets it aside: a copy goes to a file of its own,
// and then padding takes its place. Sync brings the entries back.
func (r *room) mendLog() {
	damage, name, d := r.journal.damage, r.path(logName), &r.node.disk
	if r.journal.damage = nil; len(damage) == 0 {
		return
	}
	err := fmt.Errorf("%d damaged records, the first at byte %d; other members will supply them", len(damage), damage[0].Offset)
	r.node.notify(Damaged{RoomID(r.id), name, err})
	for _, record := range damage[:min(len(damage), maxMends)] {
		if int64(len(record.Data)) != record.Length {
			continue
		}
		r.working++
		d.put(fmt.Sprintf("%s.damaged-%d", name, record.Offset), record.Data, func(err error) {
			if r.working--; err == nil {
				d.do(writeAt(name, record.Offset, bytes.Repeat([]byte{logfile.End}, len(record.Data))), nil)
			}
		})
	}
}
