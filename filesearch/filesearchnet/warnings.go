package filesearchnet

import "log/slog"

// warnings logs a problem when it first shows, not on every scan that meets it.
type warnings struct {
	logger       *slog.Logger
	last, latest map[warning]bool
}

type warning struct{ what, where, why string }

func (w *warnings) warn(what, where, why string) {
	key := warning{what, where, why}
	if !w.last[key] && !w.latest[key] {
		w.logger.Warn(what, "at", where, "why", why)
	}
	if w.latest == nil {
		w.latest = make(map[warning]bool)
	}
	w.latest[key] = true
}

func (w *warnings) endPass() { w.last, w.latest = w.latest, nil }
