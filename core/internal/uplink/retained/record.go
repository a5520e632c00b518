package retained

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"path/filepath"
	"slices"

	"github.com/fieldbridge/fieldbridge/core/internal/uplink/session"
	"github.com/fieldbridge/fieldbridge/internal/diskcall"
)

const (
	maxRecordSize = 64 << 20
	// maxBoots and maxEarlierPlaces bound a record. The oldest are forgotten first.
	maxBoots, maxEarlierPlaces = 16, 8
)

// A record is the file <state_dir>/<uplink>.v1.retained. It lists what the uplink may have retained.
type record struct {
	// Brokers holds the host and port of each of the uplink's nodes.
	Brokers []string        `json:"brokers"`
	Places  []recordedPlace `json:"places"`
}

type recordedPlace struct {
	Place
	// Boots are the latest runs that published there. They tell this gateway's messages from a successor's.
	Boots []string `json:"boots"`
	Items []string `json:"items"`
}

func (s *Sweeper) recordPath() string {
	return filepath.Join(s.up.StateDir, s.up.Settings.Name+".v1.retained")
}

// load reads the record, once the disk answers. One that is missing or damaged counts as empty.
func (s *Sweeper) load(ctx context.Context) {
	if s.loaded || s.options.Volatile {
		return
	}
	content, err := diskcall.ReadFileContext(ctx, s.recordPath(), maxRecordSize)
	if errors.Is(err, diskcall.ErrTimeout) || ctx.Err() != nil {
		return
	}
	var saved record
	_ = json.Unmarshal(content, &saved)
	s.loaded, s.hasFile = true, err == nil
	for _, place := range saved.Places {
		switch {
		case !overlap(saved.Brokers, addresses(&s.up.Settings)):
			s.up.Log.Warn().Strs("broker", saved.Brokers).Int("topics", len(place.Items)).
				Msg("the uplink has moved away from a broker that may still hold its retained messages")
		case place.same(s.here):
			s.boots, s.recorded = place.Boots, true
			s.addLeftovers(place.Items)
		case !s.usedBySibling(place.Place):
			s.earlier = append(s.earlier, place)
		}
	}
	s.boots = append(slices.DeleteFunc(s.boots, func(boot string) bool { return boot == s.up.Boot }), s.up.Boot)
	s.boots, s.earlier = last(s.boots, maxBoots), last(s.earlier, maxEarlierPlaces)
}

func last[T any](list []T, most int) []T { return list[max(0, len(list)-most):] }

// save brings the record up to date. It writes nothing if the file is current, or if there is nothing to record.
func (s *Sweeper) save(ctx context.Context) {
	if !s.loaded {
		return
	}
	next := record{Brokers: addresses(&s.up.Settings), Places: slices.Clone(s.earlier)}
	if items := s.items(); len(items) > 0 {
		next.Places = append(next.Places, recordedPlace{Place: s.here, Boots: s.boots, Items: items})
	}
	if len(next.Places) == 0 && !s.hasFile {
		return
	}
	content, _ := json.Marshal(next)
	if err := s.writeRecord(ctx, content); err != nil {
		s.up.Log.Debug().Err(err).Msg("cannot record what the uplink retains") // the spool reports a disk that fails
	}
	s.hasFile = true
}

func (s *Sweeper) writeRecord(ctx context.Context, content []byte) error {
	saved, err := diskcall.ReadFileContext(ctx, s.recordPath(), maxRecordSize)
	if errors.Is(err, diskcall.ErrTimeout) || ctx.Err() != nil || bytes.Equal(saved, content) {
		return err
	}
	return diskcall.ReplaceFileContext(ctx, s.recordPath(), content)
}

// items returns all that the uplink feeds or has left over in its present place, sorted.
func (s *Sweeper) items() []string {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	s.followReload()
	items := slices.Collect(maps.Keys(s.leftovers))
	if s.own.data {
		for path := range s.variables {
			items = append(items, s.itemOf(s.up.Template, path))
		}
	}
	if s.own.announcements {
		items = append(items, "status")
		for i := range max(s.pages, 1) {
			items = append(items, session.PageLevels(i))
		}
	}
	slices.Sort(items)
	return slices.Compact(items)
}
