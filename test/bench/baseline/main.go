// Baseline is the floor for the agent's choice of libraries. It links paho,
// fastjson, go-systemd, an HTTP client and Ed25519, connects to the broker given
// as its argument, subscribes, and runs /bin/true for each message.
package main

import (
	"crypto/ed25519"
	"log"
	"net/http"
	"os"
	"os/exec"

	"github.com/coreos/go-systemd/v22/daemon"
	mqtt "github.com/eclipse/paho.mqtt.golang"
	"github.com/valyala/fastjson"
)

func main() {
	client := mqtt.NewClient(mqtt.NewClientOptions().AddBroker(os.Args[1]))
	for _, step := range []func() mqtt.Token{
		client.Connect,
		func() mqtt.Token { return client.Subscribe("baseline", 1, handle) },
	} {
		if token := step(); token.Wait() && token.Error() != nil {
			log.Fatal(token.Error())
		}
	}
	_, _ = daemon.SdNotify(false, daemon.SdNotifyReady)
	log.Print("subscribed")
	select {}
}

func handle(_ mqtt.Client, m mqtt.Message) {
	if key := fastjson.GetBytes(m.Payload(), "key"); len(key) == ed25519.PublicKeySize && ed25519.Verify(key, m.Payload(), key) {
		if response, err := http.Get(fastjson.GetString(m.Payload(), "url")); err == nil {
			response.Body.Close()
		}
	}
	_ = exec.Command("/bin/true").Run()
}
