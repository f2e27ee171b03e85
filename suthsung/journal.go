package suthsung

import (
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/transport"
)

// maxBatchBytes is roughly how much one write and one sync cover.
const maxBatchBytes = 4 << 20

// journal appends to the log's file, in order of arrival. Stamps order only the
// log in memory, so an entry that lands in the middle costs one append too.
type journal struct {
	size   int64 // of what is whole
	torn   bool  // the file may go on beyond size
	headed bool

	// received entries are in the log already. Drafts, this device's own, enter
	// it once they are durable, so nobody hears of one that then fails.
	received []*entry.Entry
	drafts   []draft
	busy     bool
	err      error
	retryAt  transport.Time

	// While loading:
	unindexed, damage []logfile.Record
	proven            bool
}

type draft struct {
	*entry.Entry
	done func(error)
}

func (j *journal) idle() bool {
	return !j.busy && len(j.drafts) == 0 && (len(j.received) == 0 || j.err != nil)
}

// unsaved returns why entries in the log are not in its file. Drafts that failed
// are in neither.
func (j *journal) unsaved() error {
	if len(j.received) == 0 {
		return nil
	}
	return j.err
}

func (r *room) queue(e *entry.Entry, done func(error)) {
	r.journal.drafts = append(r.journal.drafts, draft{e, done})
	r.node.wakeBy(transport.Due)
}

func (r *room) writeLog() {
	j := &r.journal
	if j.busy || (len(j.drafts) == 0 && (len(j.received) == 0 || !r.node.passed(j.retryAt))) {
		return
	}
	// The first End keeps this batch apart from whatever damage lies before it.
	data := []byte{logfile.End}
	if !j.headed {
		data = logfile.AppendHeader(data, r.id)
	}
	// Drafts follow all that was received, since they may rest on it.
	var received, drafts int
	for ; received < len(j.received) && len(data) < maxBatchBytes; received++ {
		data = logfile.Append(data, logfile.TagEntry, j.received[received].Raw)
	}
	for ; drafts < len(j.drafts) && len(data) < maxBatchBytes; drafts++ {
		data = logfile.Append(data, logfile.TagEntry, j.drafts[drafts].Raw)
	}
	name := r.path(logName)
	requests := []transport.FileRequest{truncateTo(name, j.size), writeAt(name, j.size, data), syncOf(name)}
	if !j.torn {
		requests = requests[1:]
	}
	j.busy = true
	r.node.disk.all(func(err error) {
		j.busy, j.torn = false, err != nil
		if r.noteWrite(name, &j.err, err); err != nil {
			r.logFailed(err)
			return
		}
		j.size, j.headed, j.received = j.size+int64(len(data)), true, j.received[received:]
		written := j.drafts[:drafts]
		j.drafts = j.drafts[drafts:]
		r.publish(written)
	}, requests...)
}

// logFailed refuses every draft. What was received is tried again later.
func (r *room) logFailed(err error) {
	j := &r.journal
	r.working++
	r.node.disk.do(truncateTo(r.path(logName), j.size), func(transport.FileResult) { r.working-- })
	failed := j.drafts
	j.drafts, j.retryAt = nil, r.node.now.Mono.Add(diskRetry)
	for _, d := range failed {
		d.done(wrap("write the log", err))
	}
}
