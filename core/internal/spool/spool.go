package spool

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/fieldbridge/fieldbridge/core/internal/sample"
)

const (
	// A segment's name is its first number in hexadecimal, and this.
	segmentSuffix = ".v1.spool"
	// The bookmark holds the number of the first undelivered sample and a checksum.
	bookmarkName = "delivered.v1"
	bookmarkSize = 12
)

// A Spool is an open folder.
type Spool struct {
	dir     string
	maxSize int64

	// These numbers are the ones in the files, which go on from process to process. The numbers in the API are
	// these minus zero.
	zero       int64 // the number of this process's first sample
	first, end int64
	bookmarked int64

	segments       []*segment
	active         *segment // the last segment, while it can be appended to
	evictionFailed bool     // giving up segments made no room on the disk
	unsynced       []string
	stats          Stats
	foreignBytes   int64

	encoder encoder
	encoded []byte

	decoder         decoder
	page            []sample.Sample
	reading, oldest cursor
}

type segment struct {
	path       string
	first, end int64
	size       int64
	counted    int64 // damage before this offset is in the Stats
}

// footprint is the room that a file of some size takes on most disks.
func footprint(size int64) int64 { return (size + 4095) &^ 4095 }

// Stats describe a Spool.
type Stats struct {
	// First is the number of the oldest sample that is kept.
	First int64
	// Bytes is the room that the segments take.
	Bytes int64
	// Written and Damaged count bytes since Open, and Appended counts samples.
	Written, Damaged, Appended uint64
	// Evicted counts the segments that were given up because the disk was full.
	Evicted uint64
	// Foreign counts the segments of other format versions, which are left alone.
	Foreign int
	// Deletions counts how often the folder or its oldest segments were found deleted.
	Deletions uint64
}

// Stats returns the present state.
func (s *Spool) Stats() Stats {
	stats := s.stats
	stats.First = s.first - s.zero
	return stats
}

// Open makes the folder or takes over what it holds. It reads only the newest segment.
func Open(dir string, maxSize int64) (*Spool, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Spool{dir: dir, maxSize: maxSize}
	if err := s.load(); err != nil {
		return nil, err
	}
	return s, nil
}

// load finds out which samples the folder holds.
func (s *Spool) load() error {
	if err := s.list(); err != nil {
		return err
	}
	if n := len(s.segments); n > 0 {
		if err := s.findEnd(s.segments[n-1]); err != nil {
			return err
		}
		s.first, s.end = s.segments[0].first, max(s.end, s.segments[n-1].end)
	}
	s.bookmarked = s.readBookmark()
	s.first, s.end = max(s.first, s.bookmarked), max(s.end, s.bookmarked)
	s.zero = s.end
	return nil
}

// list finds the segments, each of which ends where the next begins.
func (s *Spool) list() error {
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		digits, ours := strings.CutSuffix(entry.Name(), segmentSuffix)
		if !ours && strings.HasSuffix(entry.Name(), ".spool") {
			s.stats.Foreign++
			if info, err := entry.Info(); err == nil {
				s.foreignBytes += info.Size()
			}
		}
		first, err := strconv.ParseInt(digits, 16, 64)
		if err != nil || first < 0 || first > maxNumber/2 || entry.Name() != segmentName(first) {
			continue
		}
		info, err := entry.Info()
		if err != nil || !info.Mode().IsRegular() {
			s.first, s.end = first+1, first+1 // its samples show as missing, and its name is not used again
			continue
		}
		if n := len(s.segments); n > 0 {
			s.segments[n-1].end = first
		}
		s.segments = append(
			s.segments,
			&segment{path: filepath.Join(s.dir, entry.Name()), first: first, end: maxNumber, size: info.Size()},
		)
		s.stats.Bytes += footprint(info.Size())
	}
	return nil
}

func segmentName(first int64) string { return fmt.Sprintf("%016x%s", first, segmentSuffix) }

// findEnd reads the newest segment, which a crash may have torn.
func (s *Spool) findEnd(g *segment) error {
	c := cursor{segment: g, passed: g.first}
	if _, _, err := s.scan(&c, maxNumber); err != nil {
		return err
	}
	// A segment without a valid block counts as one missing sample, so that no new segment gets its name.
	g.end = max(c.passed, g.first+1)
	return nil
}

// readBookmark returns 0 if the bookmark is absent or damaged. Delivered samples are then repeated, and none is
// lost.
func (s *Spool) readBookmark() int64 {
	path := filepath.Join(s.dir, bookmarkName)
	if info, err := os.Stat(path); err != nil || info.Size() != bookmarkSize {
		return 0
	}
	b, err := os.ReadFile(path)
	if err != nil || len(b) != bookmarkSize || binary.LittleEndian.Uint32(b[8:]) != crc32.Checksum(b[:8], castagnoli) {
		return 0
	}
	return int64(min(binary.LittleEndian.Uint64(b), maxNumber))
}

// Discard forgets the samples before a number, and removes the segments that hold no others.
// It also notices a folder that someone has deleted, and makes it again.
func (s *Spool) Discard(before int64) error {
	s.first = max(s.first, min(before+s.zero, s.end))
	for len(s.segments) > 0 && s.segments[0].end <= s.first {
		if err := s.removeOldest(); err != nil {
			return err
		}
	}
	return s.recoverFromDeletion()
}

// recoverFromDeletion makes a deleted folder again, and gives up the oldest segments if their files
// are gone. A file that is missing further on is found when it is read, and counts as damage.
func (s *Spool) recoverFromDeletion() error {
	folderGone, before := missing(s.dir), s.first
	for len(s.segments) > 0 && missing(s.segments[0].path) {
		s.forgetOldest()
	}
	if !folderGone && s.first == before {
		return nil
	}
	err := os.MkdirAll(s.dir, 0o700)
	if err == nil || s.first > before { // a folder that cannot be made is not counted again at each try
		s.stats.Deletions++
	}
	return err
}

// Restart lets a spool that has lost all its segments take samples from an earlier number
// again, and reports whether it does. The caller still has those samples, and appends them anew.
func (s *Spool) Restart(first int64) bool {
	first += s.zero
	if len(s.segments) > 0 || first >= s.end {
		return false
	}
	s.first, s.end = first, first
	return true
}

func missing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// Bookmark records which samples of the remaining segments have been discarded, so that the next Open skips them.
func (s *Spool) Bookmark() error {
	path := filepath.Join(s.dir, bookmarkName)
	if len(s.segments) == 0 && s.bookmarked != 0 {
		s.bookmarked = 0
		return remove(path)
	}
	if len(s.segments) == 0 || s.first == s.segments[0].first || s.first == s.bookmarked {
		return nil
	}
	b := binary.LittleEndian.AppendUint64(nil, uint64(s.first))
	b = binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
	if err := s.writeFile(path, os.O_CREATE, b, 0); err != nil {
		return err
	}
	s.bookmarked = s.first
	return nil
}

func (s *Spool) removeOldest() error {
	if err := remove(s.segments[0].path); err != nil {
		return err
	}
	s.forgetOldest()
	return nil
}

func (s *Spool) forgetOldest() {
	g := s.segments[0]
	s.segments, s.first = s.segments[1:], max(s.first, g.end)
	s.stats.Bytes -= footprint(g.size)
	if g == s.active {
		s.active = nil
	}
}

func remove(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (s *Spool) writeFile(path string, flags int, b []byte, offset int64) error {
	file, err := os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK|flags, 0o600) // a FIFO would wait for a reader
	if err != nil {
		return err
	}
	n, err := file.WriteAt(b, offset)
	s.stats.Written += uint64(n)
	return cmp.Or(err, file.Close())
}
