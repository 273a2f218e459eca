// Package ddi is the device's side of hawkBit's Direct Device Integration API,
// with the additions of sm-fleet that docs/fleet-agent.md describes.
package ddi

import (
	"strconv"
	"strings"
	"time"

	"sm-agent/internal/jsonx"
)

// Root lies between a tenant's URL and the id of a device.
const Root = "/controller/v1/"

// Base is the answer to a poll. What the server does not offer is zero.
type Base struct {
	// Sleep is the pause until the next poll.
	Sleep time.Duration
	// Deployment and Cancel are the actions that are to be run and to be stopped.
	Deployment, Cancel int64
	// Confirmation is an action that is not handed out until the device has confirmed it.
	Confirmation int64
	// WantsAttributes says that configData is linked.
	WantsAttributes bool
	// Inventory and RunFailure are URLs.
	Inventory, RunFailure string
}

// ParseBase reads the answer to a poll, and may change data.
func ParseBase(data []byte) (Base, error) {
	doc, err := jsonx.Parse(data)
	if err != nil {
		return Base{}, err
	}
	root := jsonx.Root(doc)
	if !root.Has("_links") {
		root.Require("config") // or it is some other server's JSON
	}
	links := root.Object("_links")
	base := Base{
		Sleep:      parseSleep(root.Object("config").Object("polling").String("sleep")),
		Deployment: linkedAction(links, "deploymentBase"), Cancel: linkedAction(links, "cancelAction"),
		Confirmation:    linkedAction(links, "confirmationBase"),
		WantsAttributes: links.Has("configData"), Inventory: href(links, "inventory"), RunFailure: href(links, "runFailure"),
	}
	return base, root.Err()
}

func href(links jsonx.Object, name string) string { return links.Object(name).String("href") }

// linkedAction returns the number that ends a link's path.
func linkedAction(links jsonx.Object, name string) int64 {
	if !links.Has(name) {
		return 0
	}
	path, _, _ := strings.Cut(href(links, name), "?")
	action, err := strconv.ParseUint(path[strings.LastIndexByte(path, '/')+1:], 10, 63)
	if err != nil || action == 0 {
		links.Fail(name, "does not end in the number of an action")
		return 0
	}
	return int64(action)
}

// parseSleep reads HH:MM:SS, up to a day. It returns 0 for anything else, so that the links can still be used.
func parseSleep(s string) (sleep time.Duration) {
	if iso, ok := strings.CutPrefix(s, "PT"); ok { // as hawkBit writes a day or more
		sleep, _ = time.ParseDuration(strings.ToLower(iso))
		return min(max(sleep, 0), 24*time.Hour)
	}
	parts := strings.Split(s, ":")
	for _, part := range parts {
		n, err := strconv.ParseUint(part, 10, 16)
		if err != nil || len(parts) != 3 {
			return 0
		}
		sleep = 60*sleep + time.Duration(n)*time.Second
	}
	return min(sleep, 24*time.Hour)
}
