package engine

// state is where a job stands. Only job.move changes it, by the table below.
type state string

const (
	// queued has not begun.
	queued state = "queued"
	// preparing has its turn, and may look at the device but not change it.
	preparing state = "preparing"
	// fetching downloads, while other jobs use the device.
	fetching state = "fetching"
	// ready has its files, and needs the device back.
	ready state = "ready"
	// waiting has changed nothing, and is held back. Its handler is later run again from the top.
	waiting state = "waiting"
	// changing has permission to change the device, and can no longer be held back or cancelled.
	changing state = "changing"
	// resuming was changing when an earlier run of the agent ended, and goes on first.
	resuming state = "resuming"
	// onTrial is left for a later run of the agent, which knows how the trial went.
	onTrial state = "on trial"
	// concluded has its outcome, and needs a turn for the handler to complete the result.
	concluded state = "concluded"
	// finishing has that turn.
	finishing state = "finishing"
	// storing has its result, which must not be reported until the disk agrees with it.
	storing state = "storing"
	// unsent has a result that the requester does not have yet.
	unsent state = "unsent"
	// delivered only has to have its record removed.
	delivered state = "delivered"
)

// step is what takes a job from one state to the next.
type step string

const (
	turn     step = "turn"
	fetch    step = "fetch"
	fetched  step = "fetched"
	wait     step = "wait"
	permit   step = "permit"
	suspend  step = "suspend"
	conclude step = "conclude"
	complete step = "complete"
	store    step = "store"
	deliver  step = "deliver"
	// drop is for a job that changes nothing, and whose requester has gone.
	drop step = "drop"
)

var transitions = [...]struct {
	from state
	step step
	to   state
}{
	{queued, turn, preparing},
	{queued, conclude, concluded},
	{queued, drop, delivered},

	{preparing, fetch, fetching},
	{preparing, wait, waiting},
	{preparing, permit, changing},
	{preparing, conclude, concluded},
	{preparing, drop, delivered},

	{fetching, fetched, ready},
	{fetching, wait, waiting},
	{fetching, conclude, concluded},
	{fetching, drop, delivered},

	{ready, turn, preparing},
	{ready, wait, waiting},
	{ready, conclude, concluded},

	{waiting, turn, preparing},
	{waiting, conclude, concluded},
	{waiting, drop, delivered},

	{resuming, turn, changing},

	{changing, suspend, onTrial},
	{changing, conclude, concluded},

	{concluded, turn, finishing},
	{concluded, complete, storing},
	{concluded, drop, delivered},

	{finishing, complete, storing},
	{finishing, drop, delivered},

	{storing, store, unsent},

	{unsent, deliver, delivered},
}

// after returns the state to which a step leads, or "" if the step is not allowed.
func (s state) after(step step) state {
	for _, t := range transitions {
		if t.from == s && t.step == step {
			return t.to
		}
	}
	return ""
}

func (s state) allows(step step) bool { return s.after(step) != "" }

// pending reports whether a job has yet to get its outcome, and may still be held back.
func (s state) pending() bool {
	return s == queued || s == preparing || s == fetching || s == ready || s == waiting
}

// move takes a step. A step that the table lacks is a fault in the engine. It then
// crashes rather than report something false, and its records take it from there.
func (j *job) move(step step) {
	next := j.state.after(step)
	if next == "" {
		panic("an operation that is " + string(j.state) + " cannot take the step " + string(step))
	}
	j.state = next
}
