package chat

import "github.com/stepnet/stepnet/internal/pure/fifo"

// inbox holds what the application has yet to read. Batches stay packed, since an
// event is many times the size of a short message, and the limits count the latter.
type inbox struct {
	queue   fifo.Queue[delivery]
	bytes   int      // the cost of all that is in queue and held
	current delivery // the rest of the batch that is being read
	// read counts the events that were read. It shows the leader that a member with a
	// full backlog is slow rather than stuck.
	read uint64

	// While holding, new deliveries wait in held for the state that they follow.
	holding bool
	held    fifo.Queue[delivery]
	// requests and states count the StateRequest and State events in queue and held.
	requests, states int
	// taking is the id of a StateRequest, from its read until its answer or the next read. Otherwise it is zero.
	taking uint64
	// slack is the part of bytes that does not count as backlog. It is stateSlack during a
	// state transfer, and then shrinks as the application catches up.
	slack, stateSlack int
}

// delivery is an event or, if that is nil, a batch.
type delivery struct {
	event    Event
	from     string
	own      bool
	batch    []byte
	position uint64 // of the batch's first message, or zero
	cost     int
}

// backlog returns by how many bytes the application is behind through its own doing.
func (in *inbox) backlog() int { return in.bytes - in.slack }

func (in *inbox) push(d delivery) {
	if in.holding {
		in.held.Push(d)
	} else {
		in.queue.Push(d)
	}
	in.bytes += d.cost
	if d.event != nil {
		in.count(d.event, 1)
	}
}

// count keeps requests and states, and reports whether the event is one of those.
func (in *inbox) count(event Event, change int) bool {
	switch event.(type) {
	case StateRequest:
		in.requests += change
	case State:
		in.states += change
	default:
		return false
	}
	return true
}

// hold keeps all later deliveries from the application, and discards any that are held already.
func (in *inbox) hold() {
	in.discard(&in.held)
	in.holding = true
	in.slack = in.stateSlack
}

// release ends a hold, and puts some deliveries before those that were held.
func (in *inbox) release(first ...delivery) {
	in.holding = false
	for _, d := range first {
		in.push(d)
	}
	for d, ok := in.held.Pop(); ok; d, ok = in.held.Pop() {
		in.queue.Push(d)
	}
	in.held = fifo.Queue[delivery]{}
}

func (in *inbox) discardAll() {
	in.current = delivery{}
	in.discard(&in.queue)
	in.discard(&in.held)
}

func (in *inbox) discard(q *fifo.Queue[delivery]) {
	for d, ok := q.Pop(); ok; d, ok = q.Pop() {
		in.bytes -= d.cost
		in.count(d.event, -1)
	}
}

// next removes and returns the oldest event.
func (in *inbox) next() (Event, bool) {
	if !in.withinBatch() {
		found := in.advance()
		if !found {
			return nil, false
		}
	}
	event := in.current.event
	if event == nil {
		return in.nextOfBatch(), true
	}
	in.current.event = nil // A State can be large.
	in.read++
	return event, true
}

func (in *inbox) withinBatch() bool { return len(in.current.batch) > 0 }

func (in *inbox) nextOfBatch() Event {
	current := &in.current
	data, rest, _ := splitBatch(current.batch) // The decoder has checked the batch.
	current.batch = rest
	in.read++
	position := current.position
	if position != 0 {
		current.position++
	}
	return Said{From: current.from, Data: data, Own: current.own, Position: position}
}

// advance makes the oldest delivery the current one, and reports whether there was any.
func (in *inbox) advance() (found bool) {
	if in.slack > 0 && !in.holding && in.states == 0 {
		in.slack = min(in.slack, in.bytes)
	}
	in.current, found = in.queue.Pop()
	in.bytes -= in.current.cost
	in.taking = 0
	if in.current.event == nil {
		return found
	}
	if request, ok := in.current.event.(StateRequest); ok {
		in.taking = request.id
	}
	aboutState := in.count(in.current.event, -1)
	if aboutState {
		in.slack = in.stateSlack // The application may be occupied with it for long.
	}
	return true
}
