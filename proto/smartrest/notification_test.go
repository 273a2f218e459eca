package smartrest

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"sm-agent/proto"
)

func TestNotifications(t *testing.T) {
	const restart = `{"id":"7","c8y_Restart":{},"externalSource":{"externalId":"d"}}`
	for message, want := range map[string]string{
		restart:                                           "7 d restart;",
		strings.ReplaceAll(restart, ",", ",\n"):           "7 d restart;",
		restart + "\n{\n" + restart + "\n":                "7 d restart;error;7 d restart;",
		`{"id":7,"c8y_Restart":{}}`:                       "7  restart;",
		`{"id":"7","c8y_Command":{}}`:                     "",
		`{"id":"7","status":"FAILED","c8y_Restart":{}}`:   "",
		`{"c8y_Restart":{}}`:                              "error;",
		`{"id":"7\n506","c8y_Restart":{}}`:                "error;",
		`{"id":"7","c8y_SoftwareUpdate":[{"name":true}]}`: "7  update invalid;",
		`{"id":"7","c8y_SoftwareUpdate":"a"}`:             "7  update invalid;",
	} {
		got := ""
		for r, err := range Notifications([]byte(message)) {
			if err != nil {
				got += "error;"
			} else if got += fmt.Sprint(r.ID, " ", r.Device, " ", r.Operation.Kind); r.Invalid != nil {
				got += " invalid;"
			} else {
				got += ";"
			}
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", message, got, want)
		}
	}
}

func TestNotificationAgreesWith529(t *testing.T) {
	random, values := rand.New(rand.NewPCG(1, 1)), []string{"", " ", "a", "1::b", `"é,`, "install", "delete", "https://h/1#signature=2"}
	for range 500 {
		fields, modules := []string{"529", "d"}, []map[string]string{}
		for range random.IntN(4) {
			module := map[string]string{}
			for _, key := range []string{"name", "version", "softwareType", "url", "action"} {
				module[key] = values[random.IntN(len(values))]
				fields = append(fields, module[key])
			}
			modules = append(modules, module)
		}
		message, _ := json.Marshal(map[string]any{"id": "1", SoftwareUpdate: modules})
		if r, err := parseNotification(message); err != nil || !reflect.DeepEqual(r.Operation, ParseRequest(fields).Operation) {
			t.Fatalf("%s: got %+v, %v", message, r, err)
		}
	}
}

func FuzzNotifications(f *testing.F) {
	f.Add([]byte(`{"id":"1,2","c8y_SoftwareUpdate":[{"name":"a","url":" ","action":"install"}]}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		for r, err := range Notifications(message) {
			if err != nil {
				continue
			}
			for fields, err := range Records(StatusByID(r.ID, &proto.Result{Status: proto.Successful})) {
				if err != nil || !reflect.DeepEqual(fields, []string{"506", r.ID}) {
					t.Errorf("the id %q is sent as %q (%v)", r.ID, fields, err)
				}
			}
		}
	})
}
