package main

import (
	"strings"
	"testing"

	"github.com/stepnet/stepnet/internal/testkit/proctest"
)

func TestWeakness(t *testing.T) {
	for password, isWeak := range map[string]bool{
		"hunter2": true, "aaaabbbbccccdddd": true, "31415926535897": true, "Password123456!": true, "Annabel-annabel1": true,
		"correct horse": false, "zwölf Äpfel für Öl": false, "my password is a long sentence": false,
	} {
		if why := weakness(password, "annabel"); (why != "") != isWeak {
			t.Errorf("%q: %q", password, why)
		}
	}
}

func TestAScriptChangesThePassword(t *testing.T) {
	useRealLogin(t)
	ann := start(t, "ann")
	ann.try("create R", "say before")
	ann.end()
	env := []string{passwordVariable + "=" + password, newPasswordVariable + "=short"}
	ann.Process = proctest.StartEnv(t, env, "-home", ann.home, "-user", "ann")
	ann.try("change-password")
	ann.AwaitStderr("this password is weak")
	ann.Kill()

	if old := ann.spawn(password); old.Wait() != 1 || !strings.Contains(old.Stderr(), "wrong username or password") {
		t.Errorf("the old password gave: %s", old.Stderr())
	}
	ann.Process = ann.spawn("short")
	if ann.try("open R", "say after"); len(ann.posts()) != 2 {
		t.Errorf("with the new password, the log has %q", ann.posts())
	}
	ann.end()
}
