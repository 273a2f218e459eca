package mqtt

import (
	"context"
	"sync"

	"sm-agent/internal/logx"
	"sm-agent/internal/text"
	"sm-agent/proto"
)

// PublishResult publishes the message that encode makes of a result. If the broker
// refuses it, a short failure with that reason is sent instead.
func (s *Session) PublishResult(ctx context.Context, result *proto.Result, encode func(*proto.Result) Outgoing) error {
	err := s.Publish(ctx, encode(result))
	if IsRefused(err) && result.Status != proto.Executing {
		logx.Errorf("%s: a result cannot be sent whole: %v", s.link.Front, err)
		outcome := "The operation succeeded"
		if result.Status == proto.Failed {
			outcome = text.Cut(result.Reason, 100)
		}
		short := proto.Failure(outcome + "; its report was not sent, because " + err.Error())
		err = s.Publish(ctx, encode(&short))
	}
	if IsRefused(err) {
		logx.Errorf("%s: a status is dropped: %v", s.link.Front, err)
		return nil
	}
	return err
}

// Signal wakes one goroutine. A handler uses it to ask for work that needs the network.
type Signal chan struct{}

// NewSignal returns a Signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks. Requests that come before the first is served count as one.
func (signal Signal) Raise() {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// Answering runs main, and meanwhile publishes answer's message whenever signal is raised.
func (s *Session) Answering(ctx context.Context, signal Signal, answer func() Outgoing, main func() error) error {
	ctx, stop := context.WithCancel(ctx)
	var answering sync.WaitGroup
	defer answering.Wait()
	defer stop()
	answering.Go(func() {
		for {
			select {
			case <-signal:
				_ = s.Publish(ctx, answer()) // an error ends the session, and main with it
			case <-ctx.Done():
				return
			}
		}
	})
	return main()
}
