package suthsung

import (
	"github.com/stepnet/stepnet/suthsung/internal/entry"
	"github.com/stepnet/stepnet/suthsung/internal/logfile"
	"github.com/stepnet/stepnet/transport"
)

const (
	// maxJobs is how many jobs the driver may have. The node runs any further one itself,
	// which slows its input down to what the cores can do.
	maxJobs = 128
	// maxSparePieces is how many buffers are kept for the next pieces to be hashed.
	maxSparePieces = 16
)

// jobs is the node's heavy work that the driver runs on other cores.
type jobs struct {
	// queue is nil under a driver that runs no jobs.
	queue       *transport.JobQueue
	outstanding int
	sparePieces [][]byte
}

// UseJobs implements [transport.JobUser]. The jobs check signatures and hash pieces of files.
func (n *Node) UseJobs(queue *transport.JobQueue) { n.jobs.queue = queue }

// job is a [transport.Job].
type job struct {
	env        *env
	work, then func()
}

func (j *job) Run() { j.work() }

func (j *job) Done(now transport.Now) {
	j.env.now = now
	j.env.jobs.outstanding--
	j.then()
	j.env.wakeBy(transport.Due)
}

func (j *jobs) driverTakesMore() bool { return j.queue != nil && j.outstanding < maxJobs }

// offload calls work, which must not touch the node, and afterwards then, which may. Both
// can happen before it returns, or in any order with other jobs and after the room has closed.
func (e *env) offload(work, then func()) {
	if !e.jobs.driverTakesMore() {
		work()
		then()
		return
	}
	e.jobs.outstanding++
	e.jobs.queue.Add(&job{e, work, then})
}

// digest is what stands for a piece: its hash against forgery, and its CRC against damage.
type digest struct {
	hash entry.Hash
	crc  uint32
}

// digestPiece hashes a piece as a job. The piece may be lent, and so is the copy that then gets.
func (e *env) digestPiece(piece []byte, then func(piece []byte, sum digest)) {
	e.digestCopy(piece, func(own []byte, sum digest) {
		then(own, sum)
		e.jobs.recycle(own)
	})
}

// digestCopy is digestPiece for a caller that keeps the copy, and should recycle it in the end.
func (e *env) digestCopy(piece []byte, then func(own []byte, sum digest)) {
	j := &e.jobs
	var own []byte
	if last := len(j.sparePieces) - 1; last >= 0 {
		own = j.sparePieces[last]
		j.sparePieces = j.sparePieces[:last]
	}
	own = append(own, piece...)
	var sum digest
	e.offload(func() { sum = digest{entry.HashOf(own), logfile.Checksum(own)} }, func() { then(own, sum) })
}

func (j *jobs) recycle(piece []byte) {
	if len(j.sparePieces) < maxSparePieces {
		j.sparePieces = append(j.sparePieces, piece[:0])
	}
}
