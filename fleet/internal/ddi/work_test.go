package ddi_test

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"fmt"
	"io"
	"strings"
	"testing"

	"sm-agent/fleet/internal/core"
	"sm-agent/fleet/internal/ddi"
	ft "sm-agent/fleet/internal/fleettest"
)

func TestDeploymentFromItsLinkToItsRemoval(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		s.launch(core.Critical)
		href, file := d.poll().DeploymentBase.Href, d.base+"/softwaremodules/1/artifacts/my%20app%231.swu"
		exact := fmt.Sprintf(`{"id":"1","deployment":{"download":"forced","update":"forced",`+
			`"chunks":[{"part":"pkg","name":"app","version":"1",`+
			`"artifacts":[{"filename":"my app#1.swu","size":10,"hashes":{"sha1":"%x","md5":"%x","sha256":"%x"},`+
			`"_links":{"download":{"href":"%s"},"download-http":{"href":"%[4]s"}}}],`+
			`"metadata":[{"key":"critical","value":"true"},{"key":"signature","value":"untrusted comment: a\nb\n"}]}]}}`+"\n",
			sha1.Sum([]byte(content)), md5.Sum([]byte(content)), sha256.Sum256([]byte(content)), file)
		for range 2 {
			ft.Want(t, "deployment", d.want(200, "GET", href, "").body, exact)
		}
		body := d.want(200, "GET", href, "", "X-Forwarded-Proto: https").body
		if strings.Contains(body, "http:") || strings.Contains(body, "-http") {
			t.Errorf("behind a proxy with TLS: %s", body)
		}

		d.want(200, "POST", href+"/feedback", feedback("proceeding", "success"))
		s.wantAction(d, core.Running, "a\nb")
		ft.Want(t, "the link until it is closed", d.poll().DeploymentBase.Href, href)
		d.want(200, "POST", href+"/feedback", "\ufeff"+feedback("CLOSED", "none"))
		d.want(410, "POST", href+"/feedback", feedback("closed", "failure"))
		s.wantAction(d, core.Succeeded, "a\nb")
		ft.Want(t, "links", d.poll(), links{})
		d.want(404, "GET", href, "")
		d.want(404, "GET", file, "")

		d.want(200, "POST", "/runFailure", `{"type":"pkg","name":"app","version":"1","message":"crashed"}`)
		s.wantAction(d, core.Succeeded, "Failed to run: crashed")
		ft.Must(s.Dissociate(s.Ctx, s.Provider, s.App.ID, core.Selection{Filter: &core.InstanceFilter{}}))
		_, chunk := d.fetch()
		ft.Want(t, "removal", chunk,
			ddi.Chunk{Part: "pkg", Name: "app", Artifacts: []ddi.Artifact{}, Metadata: []ddi.Pair{{Key: "action", Value: "remove"}}})
	})
}

func TestRangedDownloads(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		s.launch(core.Critical)
		_, chunk := d.fetch()
		file := chunk.Artifacts[0].Links.Download.Href
		head := d.want(200, "HEAD", file, "").header
		ft.Want(t, "length", head.Get("Content-Length"), "10")
		rest := d.want(206, "GET", file, "", "Range: bytes=4-", "If-Range: "+head.Get("ETag"))
		ft.Want(t, "the rest", []string{rest.body, rest.header.Get("Content-Range")}, []string{"456789", "bytes 4-9/10"})
		ft.Want(t, "of another file", d.want(200, "GET", file, "", "Range: bytes=4-", `If-Range: "other"`).body, content)
		ft.Want(t, "several ranges", d.want(200, "GET", file, "", "Range: bytes=0-0,2-2").body, content)
		d.want(416, "GET", file, "", "Range: bytes=10-")
		ft.Want(t, "bytes", s.metric("download_bytes_total"), 26)

		full := serve(s.World, s.Fleet, func(c *ddi.Config) { c.Limits.Downloads = 0 })
		d.want(429, "GET", strings.Replace(file, s.url, full.url, 1), "")
	})
}

func TestCancellation(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		quick, late := s.agent("quick"), s.agent("late")
		k := s.launch(core.Critical)
		quickWork, _ := quick.fetch()
		lateWork, _ := late.fetch()
		href := strings.Replace(quickWork, "deploymentBase", "cancelAction", 1)
		quick.want(404, "GET", href, "")
		ft.Must(s.Steer(s.Ctx, s.Provider, k.ID, core.Cancel, false))

		ft.Want(t, "links", quick.poll(), links{CancelAction: ddi.Link{Href: href}})
		id := href[strings.LastIndex(href, "/")+1:]
		ft.Want(t, "cancellation", quick.want(200, "GET", href, "").body, `{"id":"`+id+`","cancelAction":{"stopId":"`+id+`"}}`)
		quick.want(200, "POST", href+"/feedback", feedback("closed", "success"))
		s.wantAction(quick, core.Withdrawn, "a\nb")
		ft.Want(t, "links", quick.poll(), links{})

		late.want(200, "POST", late.poll().CancelAction.Href+"/feedback", feedback("rejected", "none"))
		late.want(200, "POST", lateWork+"/feedback", feedback("closed", "success"))
		s.wantAction(late, core.Succeeded, "a\nb")
	})
}

func TestDeviceThatHasRefusedToCancelIsNotAskedAgain(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		ft.Must(s.SetTag(s.Ctx, s.Provider, s.App.ID, core.Selection{Filter: &core.InstanceFilter{}}, "all"))
		for _, version := range []string{"1", "2"} {
			s.Release(version, core.NewCampaign{Kind: core.SemiManual, Tag: "all"})
			s.Tick()
			if href := d.poll().CancelAction.Href; version == "2" {
				d.want(200, "POST", href+"/feedback", feedback("rejected", "none"))
			}
			_, chunk := d.fetch()
			ft.Want(t, "version", chunk.Version, version)
		}
	})
}

func TestOneDeviceCannotReachAnothersWork(t *testing.T) {
	onBoth(t, func(_ *testing.T, s *site) {
		owner := s.agent("owner")
		k := s.launch(core.Regular)
		work, chunk := owner.fetch()
		neighbour := s.agent("neighbour")
		// One of another OEM has the same name.
		pass := ft.Must(s.AddProvisioningToken(s.Ctx, s.NewOwner(core.OEM, "rival"),
			core.ProvisioningToken{Token: core.Token{Name: "factory"}}))
		namesake := &device{site: s, base: strings.Replace(owner.base, "acme", "rival", 1), token: "the-token-of-the-namesake"}
		namesake.poll("X-Provisioning-Token: " + pass.Secret)

		try := func(calls ...[3]string) {
			for _, d := range []*device{neighbour, namesake} {
				for _, call := range calls {
					d.want(401, call[0], call[1], call[2])
					d.want(404, call[0], strings.Replace(call[1], owner.base, d.base, 1), call[2])
				}
			}
		}
		try([3]string{"GET", work}, [3]string{"GET", chunk.Artifacts[0].Links.Download.Href},
			[3]string{"POST", work + "/feedback", feedback("closed", "failure")})
		for _, call := range [][3]string{
			{"GET", ""}, {"PUT", "/configData", "{}"}, {"PUT", "/inventory", `{"softwareList":[]}`},
			{"POST", "/runFailure", `{"name":"app"}`},
		} {
			neighbour.want(401, call[0], owner.base+call[1], call[2])
		}
		neighbour.want(200, "POST", "/runFailure", `{"name":"app","version":"1"}`)
		s.wantAction(owner, core.Running, "")

		ft.Must(s.Steer(s.Ctx, s.Provider, k.ID, core.Cancel, false))
		cancel := owner.poll().CancelAction.Href
		try([3]string{"GET", cancel}, [3]string{"POST", cancel + "/feedback", feedback("closed", "success")})
		s.wantAction(owner, core.Canceling, "The campaign was canceled")
	})
}

func TestBadBodiesAreNamedAndChangeNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		s.launch(core.Critical)
		work, _ := d.fetch()
		for _, c := range []struct {
			status                      int
			method, target, body, cause string
		}{
			{400, "POST", work + "/feedback", "", "JSON"},
			{400, "POST", work + "/feedback", "{}", "status.execution"},
			{400, "POST", work + "/feedback", feedback("closed", "failed"), "status.result.finished"},
			{413, "POST", work + "/feedback", strings.Repeat(" ", 1<<20+1), "1 MiB"},
			{404, "POST", "/deploymentBase/99999999999999999999/feedback", feedback("closed", "success"), "no such action"},
			{400, "PUT", "/configData", `{"mode":"add"}`, "mode"},
			{400, "PUT", "/configData", `{"data":{"a":1}}`, "number"},
			{400, "PUT", "/inventory", `{}`, "softwareList"},
			{400, "PUT", "/inventory", `{"softwareList":[{"modules":[{}` + strings.Repeat(",{}", 1<<20) + `]}]}`, "400000"},
			{400, "POST", "/runFailure", `{}`, "name"},
		} {
			if r := d.want(c.status, c.method, c.target, c.body); !strings.Contains(r.body, c.cause) {
				t.Errorf("%s: %q does not name %q", c.target, r.body, c.cause)
			}
		}
		s.wantAction(d, core.Running, "")
	})
}

func TestInventoryUpToItsLimit(t *testing.T) {
	onBoth(t, func(t *testing.T, s *site) {
		d := s.agent("unit")
		list := `{"softwareList":[{"type":"pkg","modules":[{"name":"a\u0000"},{"name":"app","version":"0.9"}]}]}`
		list += strings.Repeat(" ", 4<<20-len(list))
		for range 5 { // more than the budget that all share
			d.want(200, "PUT", "/inventory", list)
		}
		ft.Want(t, "versions", ft.Must(s.Statistics(s.Ctx, s.Provider, s.App.ID)).Versions, []core.Tally{{Value: "0.9", Count: 1}})
		ft.Want(t, "a byte more, of unknown length", d.send("PUT", "/inventory", io.MultiReader(strings.NewReader(list+" "))).status, 413)
	})
}
