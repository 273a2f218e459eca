package rig

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"slices"
	"strings"
	"time"

	"sm-agent/fleet/internal/api"
	"sm-agent/fleet/internal/core"
)

// Tenant is the name of the OEM.
const Tenant = "acme"

// Operator is a user of the API. After a call has failed, later ones do nothing and Err says why.
type Operator struct {
	Err           error
	URL, Password string
	// Provider and OEM are partners, and Provisioning is the OEM's token.
	Provider, OEM int64
	Provisioning  string

	ctx    context.Context
	client http.Client
}

// SetUp logs in to a server that has started for the first time, and adds a provider and an OEM.
func SetUp(ctx context.Context, s *Server) *Operator {
	found := oneTime.FindStringSubmatch(s.Log())
	if found == nil {
		return &Operator{Err: fmt.Errorf("sm-fleet has printed no password: %s", s.Log()), ctx: ctx}
	}
	o := firstLogin(ctx, s.URL, "admin", found[1])
	o.Provider = Call[core.Owner](o, "POST /owners", core.Owner{Kind: core.Provider, Name: "example-apps"}).ID
	o.OEM = Call[core.Owner](o, "POST /owners", core.Owner{Kind: core.OEM, Name: Tenant}).ID
	o.Do("POST /partners", core.Partner{OEMID: o.OEM, Provider: "example-apps"})
	o.Provisioning = o.NewProvisioningToken("factory", 0)
	return o
}

func firstLogin(ctx context.Context, url, name, password string) *Operator {
	o := &Operator{URL: url, Password: strings.ToLower(rand.Text()[:16]), ctx: ctx}
	o.client.Jar, _ = cookiejar.New(nil) // it cannot fail
	o.Do("POST /session", api.Login{Name: name, Password: password})
	o.Do("PUT /session/password", api.PasswordChange{Old: password, Password: o.Password})
	return o
}

// As adds a user, and logs in as that.
func (o *Operator) As(user core.NewUser) *Operator {
	return firstLogin(o.ctx, o.URL, user.Name, Call[core.Secret](o, "POST /users", user).Secret)
}

// NewProvisioningToken returns one whose units go to a business user, unless that is 0.
func (o *Operator) NewProvisioningToken(name string, businessUser int64) string {
	token := core.ProvisioningToken{Token: core.Token{Name: name}, OEMID: o.OEM, BusinessUserID: businessUser}
	return Call[core.Secret](o, "POST /provisioning-tokens", token).Secret
}

// Call makes a call such as "GET /units". A body of bytes is sent as it is, and any other but nil as JSON.
func Call[Answer any](o *Operator, call string, body any) (answer Answer) {
	if o.Err == nil {
		if err := o.call(call, body, &answer); err != nil {
			o.Err = fmt.Errorf("%s: %w", call, err)
		}
	}
	return answer
}

// Do is Call for an answer that is not needed.
func (o *Operator) Do(call string, body any) { Call[json.RawMessage](o, call, body) }

func (o *Operator) call(call string, body, answer any) error {
	content, raw := body.([]byte)
	if !raw && body != nil {
		content, _ = json.Marshal(body) // plain structs always encode
	}
	ctx, cancel := context.WithTimeout(o.ctx, 2*time.Minute)
	defer cancel()
	method, path, _ := strings.Cut(call, " ")
	request, err := http.NewRequestWithContext(ctx, method, o.URL+api.Prefix+path, bytes.NewReader(content))
	if err != nil {
		return err
	} else if !raw {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := o.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusBadRequest {
		return fmt.Errorf("%s: %s", response.Status, text)
	} else if err != nil || len(text) == 0 {
		return err
	}
	return json.Unmarshal(text, answer)
}

// AddService adds one, which every claim of the OEM is to have.
func (o *Operator) AddService(s core.Service) int64 {
	s.ProviderID = o.Provider
	id := Call[core.Service](o, "POST /services", s).ID
	o.Do("POST /subscriptions", core.Subscription{ServiceID: id, OEMID: o.OEM})
	return id
}

// File is an artifact to upload.
type File struct {
	Name, Signature string
	Content         []byte
}

// AddVersion adds the latest version of a service.
func (o *Operator) AddVersion(service int64, label string, files ...File) int64 {
	id := Call[core.Version](o, fmt.Sprintf("POST /services/%d/versions", service), core.Version{Label: label}).ID
	for _, f := range files {
		o.Do(fmt.Sprintf("PUT /versions/%d/artifacts/%s?signature=%s", id, url.PathEscape(f.Name), url.QueryEscape(f.Signature)), f.Content)
	}
	return id
}

// AddTemplate adds one with these stages.
func (o *Operator) AddTemplate(title string, stages ...core.Rules) string {
	return Call[core.Template](o, "POST /templates", struct {
		ProviderID int64       `json:"providerId"`
		Title      string      `json:"title"`
		Stages     core.Stages `json:"stages"`
	}{o.Provider, title, stages}).ID
}

// Launch adds a campaign.
func (o *Operator) Launch(n core.NewCampaign) int64 {
	return Call[core.Campaign](o, "POST /campaigns", n).ID
}

// Campaign returns a campaign as it stands.
func (o *Operator) Campaign(id int64) core.Campaign {
	return Call[core.Campaign](o, fmt.Sprint("GET /campaigns/", id), nil)
}

// Await waits until check returns nil, or a call has failed.
func (o *Operator) Await(check func() error) {
	err := Await(o.ctx, func() error {
		if err := check(); o.Err == nil {
			return err
		}
		return nil
	})
	if o.Err == nil {
		o.Err = err
	}
}

// AwaitUnits waits until so many units have enrolled and sent their attributes, and returns them by name.
func (o *Operator) AwaitUnits(n int) (units []core.Unit) {
	o.Await(func() error {
		units = Call[core.Page[core.Unit]](o, "GET /units?sort=name&limit=1000", nil).Items
		if units = slices.DeleteFunc(units, func(u core.Unit) bool { return len(u.Attributes) == 0 }); len(units) != n {
			return fmt.Errorf("%d of %d units have enrolled", len(units), n)
		}
		return nil
	})
	return units
}

// AwaitEnd waits until a campaign has finished or been canceled.
func (o *Operator) AwaitEnd(id int64) (k core.Campaign) {
	o.Await(func() error {
		if k = o.Campaign(id); k.State != core.Finished && k.State != core.Canceled {
			return fmt.Errorf("campaign %d is %s: %s", id, k.State, k.Reason)
		}
		return nil
	})
	return k
}
