package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stepnet/stepnet/internal/testkit/must"
	"github.com/stepnet/stepnet/internal/testkit/ptytest"
)

// onTerminal starts the client's program on a pseudo-terminal.
func (c *client) onTerminal(env ...string) *ptytest.Terminal {
	cmd := ptytest.Command(c.t, "-home", c.home, "-user", c.user)
	cmd.Env = append(cmd.Env, env...)
	return ptytest.StartCommand(c.t, cmd)
}

func answer(term *ptytest.Terminal, question, text string) {
	term.AwaitCursor(question)
	term.Press(text, ptytest.Enter)
}

func TestAFirstPasswordIsAskedForTwice(t *testing.T) {
	useRealLogin(t)
	ann := &client{t: t, user: "ann", home: t.TempDir()}
	term := ann.onTerminal()
	answer(term, "Password for ann: ", "sesame")
	term.AwaitText("this password is weak")
	answer(term, "again: ", "sesamy")
	if status := term.Wait(); status != 1 || !strings.Contains(term.Screen(), "differ") || strings.Contains(term.Screen(), "sesam") {
		t.Errorf("status %d:\n%s", status, term.Screen())
	}

	term = ann.onTerminal()
	answer(term, "Password for ann: ", "sesame")
	answer(term, "again: ", "sesame")
	term.Type("create R", "change-password")
	answer(term, "Present password: ", "sesame")
	answer(term, "New password: ", password)
	answer(term, "again: ", password)
	term.Type("exit")
	term.Wait()

	term = ann.onTerminal()
	answer(term, "Password for ann: ", password)
	term.AwaitCursor("R> ")
}

func TestTalkingOnATerminal(t *testing.T) {
	ann, bob := start(t, "ann"), start(t, "bob")
	for _, room := range []string{"Cellists", "Pianists"} {
		ann.try("create " + room)
		ann.admit(bob)
	}
	ann.end()
	bob.try("say while you were away", "open Cellists")
	userHome := t.TempDir()
	must.Do(t, os.WriteFile(filepath.Join(userHome, "score.txt"), []byte("notes"), 0o600))
	env := []string{passwordVariable + "=" + password, "HOME=" + userHome}

	term := ann.onTerminal(env...)
	term.AwaitText("opened Cellists: nothing unread")
	term.AwaitText("bob: while you were away")
	term.Type("good morning")
	bob.AwaitStderr("ann: good morning")
	term.AwaitPrompt()
	term.Paste("do not type this:\nremove bob")
	term.Press(ptytest.Enter)
	bob.AwaitStderr(`ann: do not type this:\nremove bob`)
	term.Type("send ~/score.txt")
	term.AwaitText("sent score.txt")
	term.AwaitPrompt()
	for _, c := range [][2]string{{"promote b", "promote bob "}, {"save sc", "save score.txt "}, {"open P", "open Pianists "}} {
		term.Press(ptytest.CtrlU, c[0], ptytest.Tab)
		term.AwaitCursor(c[1])
	}
	term.Press(ptytest.CtrlU)
	term.Type("members", "log", "open Pianists", "quit")
	term.Wait()
	screen := term.Screen()
	if !regexp.MustCompile(`guest +bob \(here\)[^$]*\d\d:\d\d\S* \* ann added bob\n.* ann: good morning`).MatchString(screen) ||
		strings.Count(screen, "while you were away") != 1 {
		t.Errorf("the screen is:\n%s", screen)
	}
	if got := bob.posts(); !slices.Equal(got, []string{"ann: good morning", `ann: do not type this:\nremove bob`}) {
		t.Errorf("bob has %q", got)
	}

	// What a script's run fetches has not been read.
	bob.try("say one", "say two")
	ann.start().try("open Cellists", "sync")
	ann.end()
	term = ann.onTerminal(env...)
	term.AwaitText("opened Cellists: 2 unread")
	term.AwaitText("opened Pianists: nothing unread")
	term.AwaitCursor("Pianists> ")
}
