// Demo shows the agent's main job: a request over MQTT installs a Debian package
// through apt. The broker runs in this process and the package goes into a
// throwaway root, so it needs no set-up and no privilege.
package main

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"strings"

	mqtt "github.com/mochi-mqtt/server/v2"
	"github.com/mochi-mqtt/server/v2/hooks/auth"
	"github.com/mochi-mqtt/server/v2/listeners"

	"sm-agent/internal/debtest"
	"sm-agent/test/rig"
)

var repository = []debtest.Package{
	{
		Name: "hello", Version: "1.0", Depends: "libgreet",
		Files: map[string]string{"usr/bin/hello": "#!/bin/sh\necho Hello from the new package.\n"},
	},
	{Name: "libgreet", Version: "2.4"},
}

func main() {
	ok := rig.Run(demo)
	rig.RemoveBuilds()
	if !ok {
		os.Exit(1)
	}
}

func demo(t rig.T) {
	if _, err := exec.LookPath("apt-get"); err != nil {
		t.Fatalf("The demo installs a Debian package, so it needs apt-get and dpkg.")
	}
	fmt.Println("Building the agent. The first time, this takes a minute.")
	agent := rig.NewAgent(t)
	root := agent.UseApt(repository...)
	addr := startBroker(t)
	agent.Set("broker", "tcp://"+addr)
	c := conversation{Client: rig.NewClient(t, addr, "tedge/#"), t: t}
	fmt.Printf("The broker is at %s, and apt works on %s.\n", addr, root)

	fmt.Println("\nThe agent starts, and says what it can do.")
	agent.Start()
	c.Health("up", agent.Pid())
	c.Next(rig.Capabilities + rig.Sync)
	c.print()

	fmt.Println("\nNothing is installed yet.")
	c.ask(rig.List, 1, `{"id":1}`, "successful")

	fmt.Println("\nInstall hello. The answer also lists the library that apt brought in.")
	c.ask(rig.Update, 2, rig.UpdateRequest(2, rig.Installs("apt", "hello=1.0")), "successful")
	fmt.Printf("  $ %s/usr/bin/hello\n  %s", root, rig.Must(t, "sh", root+"/usr/bin/hello"))

	fmt.Println("\nA failure comes with its reason, and with the true list.")
	c.ask(rig.Update, 3, rig.UpdateRequest(3, rig.Installs("apt", "no-such-package")), "failed")

	agent.Stop()
	fmt.Println("\nDone. The throwaway root is now removed.")
}

// startBroker returns the address of a broker on loopback.
func startBroker(t rig.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Check(t, err)
	broker := mqtt.New(&mqtt.Options{Logger: slog.New(slog.DiscardHandler)})
	rig.Check(t, broker.AddHook(new(auth.AllowHook), nil))
	rig.Check(t, broker.AddListener(listeners.NewNet("demo", listener)))
	rig.Check(t, broker.Serve())
	t.Cleanup(func() { rig.Check(t, broker.Close()) })
	return listener.Addr().String()
}

// conversation prints the messages as the broker passed them on.
type conversation struct {
	*rig.Client
	t       rig.T
	printed int
}

func (c *conversation) ask(command string, id int, request, status string) {
	c.Send(command, request)
	r := c.Final(command, id)
	c.print()
	if r.Status != status {
		c.t.Fatalf("The status should have been %q.", status)
	}
}

func (c *conversation) print() {
	for _, m := range c.Messages("")[c.printed:] {
		sender := "agent "
		if strings.HasPrefix(m.Topic, rig.Requests) {
			sender = "mapper"
		}
		fmt.Printf("  %s  %s\n", sender, m.Topic)
		if m.Payload != "" {
			fmt.Printf("          %s\n", m.Payload)
		}
		c.printed++
	}
}
