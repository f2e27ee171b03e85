package gossip

// WithoutFeatures returns m as a replica of the first release would send it.
func WithoutFeatures(m Message) Message {
	m.features, m.time, m.skew, m.marks, m.digest = 0, 0, 0, marks{}, digest{}
	m = m.Clone()
	for i := range m.records {
		m.records[i].version = unknownVersion
	}
	return m
}
