package gossip

// cache keeps the latest answer to each query, and drops those that have gone
// unused for longest.
type cache struct {
	limit, bytes int
	byQuery      map[string]*cached
	// ring.newer is the oldest answer and ring.older the newest.
	ring *cached
}

type cached struct {
	query        string
	answer       []byte
	older, newer *cached
}

func (e *cached) size() int {
	const overhead = 128
	return overhead + len(e.query) + len(e.answer)
}

func (c *cache) get(query []byte) ([]byte, bool) {
	e := c.byQuery[string(query)]
	if e == nil {
		return nil, false
	}
	c.remove(e)
	c.insert(e)
	return e.answer, true
}

func (c *cache) put(query, answer []byte) {
	if c.limit == 0 {
		return
	}
	if c.ring == nil {
		c.byQuery, c.ring = make(map[string]*cached), new(cached)
		c.ring.older, c.ring.newer = c.ring, c.ring
	}
	if old := c.byQuery[string(query)]; old != nil {
		c.remove(old)
	}
	e := &cached{query: string(query), answer: answer}
	if e.size() > c.limit {
		return
	}
	for c.insert(e); c.bytes > c.limit; {
		c.remove(c.ring.newer)
	}
}

func (c *cache) insert(e *cached) {
	e.older, e.newer = c.ring.older, c.ring
	e.older.newer, e.newer.older = e, e
	c.byQuery[e.query] = e
	c.bytes += e.size()
}

func (c *cache) remove(e *cached) {
	e.older.newer, e.newer.older = e.newer, e.older
	delete(c.byQuery, e.query)
	c.bytes -= e.size()
}
