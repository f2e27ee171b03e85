package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/stepnet/stepnet/penguard"
	"github.com/stepnet/stepnet/transport/host"
)

func (s *session) status(ctx context.Context, _ []string) error {
	status, err := s.g.Status(ctx)
	if err != nil {
		return err
	}
	s.p.Println("sequence", strconv.Itoa(status.Seq))
	for _, g := range status.Guardians {
		s.p.Println("guardian", g.Name, s.presence(g))
	}
	for _, tag := range status.Penguins {
		s.p.Println("penguin", tag.Name, tag.MAC, whereabouts(tag))
	}
	for _, name := range status.Requests {
		s.p.Println("request", name)
	}
	if status.LiaisonErr != nil {
		s.p.Noticef("%v", status.LiaisonErr)
	}
	return nil
}

func (s *session) presence(g penguard.GuardianStatus) string {
	silence := g.Silence.Round(time.Second)
	switch {
	case g.Name == s.name:
		return "you"
	case g.Unreachable:
		return fmt.Sprintf("unreachable for %v", silence)
	case g.Relayed:
		return fmt.Sprintf("relayed, silent for %v", silence)
	}
	return fmt.Sprintf("direct, silent for %v", silence)
}

func whereabouts(tag penguard.PenguinStatus) string {
	unseen := tag.Unseen.Round(time.Second)
	switch {
	case tag.Missing:
		return fmt.Sprintf("MISSING for %v", unseen)
	case len(tag.SeenBy) == 0:
		return fmt.Sprintf("not seen for %v", unseen)
	}
	return "seen by " + strings.Join(tag.SeenBy, ", ")
}

func (s *session) reportEvents() {
	for {
		event, err := s.g.Next(context.Background())
		switch {
		case errors.Is(err, host.ErrEventsLost):
			s.p.Noticef("%v: see status for the alarms", err)
		case err != nil:
			return // Close reports why
		default:
			s.report(event)
		}
	}
}

func (s *session) report(event penguard.Event) {
	switch e := event.(type) {
	case penguard.JoinRequested:
		s.p.Printf("join request from %s: accept or deny it", e.Name)
	case penguard.PenguinMissing:
		s.p.Printf("ALARM: penguin %s (%s) is missing", e.Name, e.MAC)
	case penguard.PenguinFound:
		s.p.Printf("penguin %s (%s) found again by %s", e.Name, e.MAC, e.By)
	case penguard.Kicked:
		if e.By != "" {
			e.By = " by " + e.By
		}
		s.p.Printf("kicked from the group%s: you no longer guard its penguins", e.By)
	case penguard.Conflict:
		if e.Lost == "" {
			s.p.Printf("conflict: %s was removed and added at the same time, and stays", e.Kept)
		} else {
			s.p.Printf("conflict: %s was named both %s and %s, and stays %[2]s", e.MAC, e.Kept, e.Lost)
		}
	case penguard.GuardianUnreachable:
		s.p.Printf("guardian %s is unreachable", e.Name)
	case penguard.GuardianBack:
		s.p.Printf("guardian %s is back", e.Name)
	case penguard.GroupChanged:
		s.p.Noticef("group %d: %s", e.Seq, summary(e))
	case penguard.Registered:
		if e.Err != nil {
			s.p.Noticef("%v; still trying", e.Err)
		} else {
			s.p.Noticef("registered as %s", s.name)
		}
	}
}

func summary(e penguard.GroupChanged) string {
	var parts []string
	for _, name := range e.Joined {
		parts = append(parts, name+" is in")
	}
	for _, name := range e.Left {
		parts = append(parts, name+" is out")
	}
	for _, tag := range e.Removed {
		parts = append(parts, "removed "+tag.Name)
	}
	for _, tag := range e.Added {
		parts = append(parts, "added "+tag.Name)
	}
	return strings.Join(parts, ", ")
}
