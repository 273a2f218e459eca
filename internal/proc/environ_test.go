package proc

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/user"
	"strings"
	"testing"
)

func TestProgramsKnowTheirUser(t *testing.T) {
	me, err := user.Current()
	if err != nil {
		t.Fatal(err)
	}
	login := fmt.Sprintf("%s %s %[2]s", me.HomeDir, me.Username)
	for name, c := range map[string]struct {
		inherited map[string]string
		added     []string
		want      string
	}{
		"systemd":          {want: login},
		"BusyBox init":     {inherited: map[string]string{"HOME": "/"}, want: login},
		"an empty home":    {inherited: map[string]string{"HOME": ""}, want: login},
		"a chosen home":    {inherited: map[string]string{"HOME": "/."}, want: fmt.Sprintf("/. %s %[1]s", me.Username)},
		"all are chosen":   {inherited: map[string]string{"HOME": "/data", "USER": "a", "LOGNAME": "b"}, want: "/data a b"},
		"the caller's own": {added: []string{"HOME=/other"}, want: fmt.Sprintf("/other %s %[1]s", me.Username)},
	} {
		t.Run(name, func(t *testing.T) {
			for _, key := range []string{"HOME", "USER", "LOGNAME"} {
				value, set := c.inherited[key]
				if t.Setenv(key, value); !set {
					_ = os.Unsetenv(key) // Setenv restores it
				}
			}
			var got []string
			err := Run(t.Context(), Command{Path: "printenv", Args: []string{"HOME", "USER", "LOGNAME"}, Env: c.added, Line: func(line []byte) error {
				got = append(got, string(line))
				return nil
			}})
			if err != nil || strings.Join(got, " ") != c.want {
				t.Errorf("got %q, %v; want %q", got, err, c.want)
			}
		})
	}
}

func TestFindUserTakesTheFirstWholeEntry(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	others := []string{"", "#old:x:7:7::/old:/bin/sh", "short:x:7", "group:x:8:7::/group:/bin/sh", "more:x:77:1::/more:", "+::::::", "nul:x:7:7::/\x00:"}
	for range 200 {
		var passwd string
		for range random.IntN(6) {
			passwd += others[random.IntN(len(others))] + "\n"
		}
		for entries, want := range map[string]string{
			"": " /",
			"me:x:7:1:Me:/home/me:/bin/sh\nalias:x:7:1::/alias:\n": "me /home/me",
			"me:x:7:1:::/bin/sh": "me /",
		} {
			if name, home := findUser(passwd+entries, 7); name+" "+home != want {
				t.Fatalf("%q: got %q and %q, want %q", passwd+entries, name, home, want)
			}
		}
	}
}

func FuzzFindUser(f *testing.F) {
	f.Add("root:x:0:0:root:/root:/bin/sh\n", 0)
	f.Fuzz(func(t *testing.T, passwd string, uid int) {
		if name, home := findUser(passwd, uid); !strings.HasPrefix(home, "/") || strings.ContainsAny(name+home, "\x00\n") {
			t.Errorf("%q and %q cannot go into an environment", name, home)
		}
	})
}
