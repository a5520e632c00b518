package session

import (
	"context"
	"sync"
	"time"

	"github.com/fieldbridge/fieldbridge/core/internal/aligned"
)

// A Confirm waits until the broker has confirmed what was published.
type Confirm func(context.Context) error

// A Publisher is how an Announcer reaches its broker.
type Publisher interface {
	// Announce starts to publish on one of the gateway's topics, such as "status".
	Announce(ctx context.Context, levels string, payload []byte) (Confirm, error)
	// CatalogChanged is told how many pages the catalog now has, before they are published.
	CatalogChanged(pages int)
}

// An Announcer keeps the status and catalog topics of one connection current.
type Announcer struct {
	up        *Uplink
	publisher Publisher
	limit     int // the most bytes in a payload

	mutex   sync.Mutex
	offline bool // no "online" may follow the "offline"
}

// Announce says that the gateway is online. For as long as group lasts it then repeats the
// status, and publishes the catalog at once and whenever it may have changed at the broker.
func (up *Uplink) Announce(ctx context.Context, group *ConnGroup, publisher Publisher, limit int) (*Announcer, error) {
	a := &Announcer{up: up, publisher: publisher, limit: limit}
	online := func(ctx context.Context) error { return a.publishStatus(ctx, true) }
	if err := up.RepeatStatus(ctx, group, up.Settings.StatusInterval, online); err != nil {
		return nil, err
	}
	group.Go(a.keepCatalogCurrent)
	return a, nil
}

// SayOffline publishes the last status of the connection, and waits for its confirmation.
func (a *Announcer) SayOffline(ctx context.Context) error { return a.publishStatus(ctx, false) }

func (a *Announcer) publishStatus(ctx context.Context, online bool) error {
	a.mutex.Lock()
	if a.offline {
		a.mutex.Unlock()
		return nil
	}
	a.offline = !online
	confirm, err := a.publisher.Announce(ctx, "status", a.up.Status(online, a.limit))
	a.mutex.Unlock()
	if err != nil {
		return err
	}
	return confirm(ctx)
}

// RepeatStatus calls publish once, and returns its error. For as long as group lasts it calls it again after
// each interval, after each reload, when catching up begins or ends, and when the DuplicateWatch has news.
// While a duplicate gateway is suspected, the interval is at most a second.
func (up *Uplink) RepeatStatus(
	ctx context.Context, group *ConnGroup, interval time.Duration, publish func(context.Context) error,
) error {
	var replaced, duplicatesChanged <-chan struct{}
	var due time.Time
	var catchingUp bool
	publishNow := func(ctx context.Context) error {
		_, replaced = up.Gateway.Configuration()
		catchingUp = up.Gateway.CatchingUp()
		duplicatesChanged, due = up.Duplicates.Changed(), time.Now().Add(interval)
		if interval > duplicateStatusInterval && up.Duplicates.Suspected() {
			due = time.Now().Add(duplicateStatusInterval)
		}
		return publish(ctx)
	}
	if err := publishNow(ctx); err != nil {
		return err
	}
	group.Go(func(ctx context.Context) error {
		for {
			select {
			case <-time.After(min(time.Until(due), aligned.Delay(time.Second))):
				if time.Now().Before(due) && up.Gateway.CatchingUp() == catchingUp {
					continue
				}
			case <-replaced:
			case <-duplicatesChanged:
			case <-ctx.Done():
				return nil
			}
			if err := publishNow(ctx); err != nil {
				return err
			}
		}
	})
	return nil
}

func (a *Announcer) keepCatalogCurrent(ctx context.Context) error {
	for {
		_, replaced := a.up.Gateway.Configuration()
		duplicateLeft := a.up.Duplicates.Left()
		if err := a.publishCatalog(ctx); err != nil {
			return err
		}
		select {
		case <-replaced:
		case <-duplicateLeft: // the broker may hold the duplicate's catalog
		case <-ctx.Done():
			return nil
		}
	}
}

// publishCatalog sends the first page last, so that a reader who starts there finds the others.
func (a *Announcer) publishCatalog(ctx context.Context) error {
	pages := a.up.CatalogPages(a.limit)
	a.publisher.CatalogChanged(len(pages))
	for i := len(pages) - 1; i >= 0; i-- {
		confirm, err := a.publisher.Announce(ctx, PageLevels(i), pages[i])
		if err == nil {
			err = confirm(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
