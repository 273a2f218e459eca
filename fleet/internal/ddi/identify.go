package ddi

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"math/rand/v2"
	"net/http"
	"strings"

	"sm-agent/fleet/internal/core"
)

var (
	errNoToken    = &refusal{http.StatusUnauthorized, "the header Authorization: TargetToken is missing"}
	errWrongToken = &refusal{http.StatusUnauthorized, "the token is not this unit's"}
)

func tokenOf(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "TargetToken") {
		return strings.TrimSpace(token)
	}
	return ""
}

// identify returns the unit whose token a request has, and for a poll its offer.
func (h *Handler) identify(r *http.Request, a address, poll bool) (u *unit, err error) {
	token, now := tokenOf(r), h.fleet.Clock()
	if token == "" {
		return nil, errNoToken
	}
	if u = h.memory.get(a); u == nil || poll && !u.offered || !h.memory.good(u, now) {
		err = h.inTurn(r.Context(), func() (err error) {
			u, err = h.read(r.Context(), knock(r, a, poll), poll)
			return err
		})
	} else if hash := sha256.Sum256([]byte(token)); subtle.ConstantTimeCompare(hash[:], u.token[:]) != 1 {
		err = errWrongToken
	}
	if err != nil {
		return nil, err
	}
	h.seen.note(u, now, h.fleet.OnlineFor)
	return u, nil
}

func knock(r *http.Request, a address, poll bool) core.Knock {
	k := core.Knock{Tenant: a.tenant, Name: a.name, Token: tokenOf(r)}
	if poll {
		k.Provisioning = r.Header.Get("X-Provisioning-Token")
	}
	return k
}

func (h *Handler) read(ctx context.Context, k core.Knock, withOffer bool) (*unit, error) {
	h.reads.Inc()
	asOf := h.memory.last.Load()
	d, err := h.fleet.Admit(ctx, k)
	if err != nil {
		return nil, err
	}
	var offer *core.Offer
	if withOffer {
		next, err := h.fleet.Next(ctx, &d)
		if offer = &next; err != nil {
			return nil, err
		}
	}
	return h.remember(address{strings.Clone(k.Tenant), strings.Clone(k.Name)}, asOf, &d, offer), nil
}

// remember takes what was read after the news asOf. offer may be nil.
func (h *Handler) remember(a address, asOf uint64, d *core.Device, offer *core.Offer) *unit {
	u := &unit{address: a, id: d.ID, asOf: asOf, until: h.fleet.Clock().Add(trust + rand.N(trust)).Unix()}
	_, _ = hex.Decode(u.token[:], []byte(d.TokenHash)) // it has just matched a hash
	u.described, u.agent, u.arch = d.Attributes != nil, d.Attributes[core.AgentAttribute], d.Attributes[core.ArchAttribute]
	u.lastSeen.Store(int64(d.LastSeen))
	if offer != nil {
		if u.offered, u.action, u.cancel = true, offer.Action, offer.Cancel; !offer.Until.IsZero() {
			u.until = min(u.until, offer.Until.Unix())
		}
	}
	h.memory.put(u)
	return u
}
