package api

// instances has the other ways to read instances than their list.
func (r *routes) instances() {
	query(r, "GET /instances/count", "Count the claims and units that have a service, or any of a provider's", r.fleet.CountInstances)
	query(r, "GET /campaigns/{id}/claims", "List the claims that a manual campaign can be for, and which it is for", r.fleet.Candidates)
}
