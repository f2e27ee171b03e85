package main

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"unicode"

	"github.com/stepnet/stepnet/examples/internal/cli"
	"github.com/stepnet/stepnet/suthsung"
	"github.com/stepnet/stepnet/suthsung/suthsungnet"
)

const (
	passwordVariable    = "SUTHSUNG_PASSWORD"
	newPasswordVariable = "SUTHSUNG_NEW_PASSWORD"

	// A password with fewer characters, or fewer different ones, is called weak.
	minPasswordLength, minPasswordVariety = 12, 6
)

// unlock is a variable so that most tests can log in without the cost of Argon2.
var unlock = suthsungnet.Unlock

// logIn returns the user's identity. A home that has no user yet cannot tell a mistyped
// password, so that is asked for twice.
func logIn(ctx context.Context, p *cli.Program, home, user string) (suthsung.Identity, error) {
	ask := askPassword
	if !suthsungnet.HasUser(home) {
		ask = func(ctx context.Context, p *cli.Program, variable, prompt string) (string, error) {
			return choosePassword(ctx, p, variable, prompt, user)
		}
	}
	password, err := ask(ctx, p, passwordVariable, "Password for "+user+": ")
	if err != nil {
		return suthsung.Identity{}, err
	}
	defer debug.FreeOSMemory() // or the collector takes Argon2's 64 MiB for the working set
	return unlock(home, user, password)
}

// askPassword takes it from an environment variable, or else from the terminal.
func askPassword(ctx context.Context, p *cli.Program, variable, prompt string) (string, error) {
	if password, ok := os.LookupEnv(variable); ok {
		return password, nil
	}
	password, err := p.Password(ctx, prompt)
	if errors.Is(err, cli.ErrNoTerminal) {
		return "", cli.Usagef("%v: set %s", err, variable)
	}
	return password, err
}

// choosePassword is askPassword for one that nothing can check.
func choosePassword(ctx context.Context, p *cli.Program, variable, prompt, user string) (string, error) {
	password, err := askPassword(ctx, p, variable, prompt)
	if err != nil {
		return "", err
	}
	if password == "" {
		return "", errors.New("the password is empty")
	}
	// The warning comes before the second question, while Ctrl-C still undoes the choice.
	if fault := weakness(password, user); fault != "" {
		p.Noticef("warning: this password is weak, because %s. Anyone who sees your id can try passwords offline; four unrelated words are safer", fault)
	}
	again, err := askPassword(ctx, p, variable, "The same password again: ")
	if err == nil && again != password {
		err = errors.New("the two passwords differ")
	}
	return password, err
}

// weakness says why a password is easy to guess. It returns "" if it finds no reason.
func weakness(password, user string) string {
	lower := strings.ToLower(password)
	// What is left without the parts that a guesser tries first must still be long.
	rest := lower
	for _, part := range []string{
		strings.ToLower(user), "suthsung", "password", "passw0rd", "letmein", "iloveyou", "welcome", "admin",
		"qwertyuiop", "qwerty", "asdfghjkl", "abcdefgh", "1234567890", "123456", "1234", "123",
	} {
		rest = strings.ReplaceAll(rest, part, "*")
	}
	characters := []rune(lower)
	switch {
	case len(characters) < minPasswordLength:
		return "it is short"
	case len(slices.Compact(slices.Sorted(slices.Values(characters)))) < minPasswordVariety:
		return "it repeats a few characters"
	case !strings.ContainsFunc(lower, func(r rune) bool { return !unicode.IsDigit(r) }):
		return "it has only digits"
	case len([]rune(rest)) < minPasswordLength:
		return "much of it is your name or a common password"
	}
	return ""
}

// changePassword asks for the present one first, since the terminal may be unattended.
func (s *session) changePassword(ctx context.Context, _ []string) error {
	defer debug.FreeOSMemory()
	user := s.identity.Name()
	if _, isScript := os.LookupEnv(passwordVariable); !isScript {
		present, err := askPassword(ctx, s.Program, passwordVariable, "Present password: ")
		if err != nil {
			return err
		}
		identity, err := suthsungnet.Unlock(s.home, user, present)
		if err != nil {
			return err
		}
		if identity.ID() != s.identity.ID() {
			return suthsungnet.ErrWrongIdentity
		}
	}
	password, err := choosePassword(ctx, s.Program, newPasswordVariable, "New password: ", user)
	if err != nil {
		return err
	}
	if err := s.device.ChangePassword(password); err != nil {
		return err
	}
	s.Noticef("the password of this home is changed, and your id is the same")
	s.Noticef("warning: your first password still makes that id in a new home. If others may know it, become a new user and have the old one removed")
	return nil
}
