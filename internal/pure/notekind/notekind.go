// Package notekind lets a protocol with many kinds of note declare each on one line.
package notekind

import "github.com/stepnet/stepnet/transport"

// Info returns a kind that marks an ordinary change.
func Info(name, text, unit string) transport.NoteKind {
	return transport.NoteKind{Name: name, Level: transport.NoteInfo, Text: text, Unit: unit}
}

// Warn returns a kind that needs a person.
func Warn(name, text, unit string) transport.NoteKind {
	return transport.NoteKind{Name: name, Level: transport.NoteWarn, Text: text, Unit: unit}
}
