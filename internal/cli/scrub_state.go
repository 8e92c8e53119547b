package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/google/renameio/v2"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/shardserver"
)

const (
	// scrubSaveInterval is how much work a kill can cost.
	scrubSaveInterval = time.Second
	// maxScrubState is many times the report of the widest code.
	maxScrubState = 16 << 10
)

// scrubState is the file in which a scrub keeps its last report. Each report is true by itself and replaces the file
// whole, so two scrubs of one volume need no lock: at worst some of the log is checked twice.
type scrubState struct {
	// path is empty if there is no file.
	path string
	// ours means that the user did not name the file. Trouble with it is then no reason not to scrub.
	ours     bool
	warnings io.Writer

	saved   time.Time
	damaged int
	warned  bool
}

func (s *scrubState) useDefault(volume shardserver.VolumeID) {
	dir := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(dir) {
		home, err := os.UserHomeDir()
		if err != nil {
			s.warn(err)
			return
		}
		dir = filepath.Join(home, ".local", "state")
	}
	dir = filepath.Join(dir, "ecvolume")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		s.warn(err)
		return
	}
	s.path, s.ours = filepath.Join(dir, "scrub-"+volume.String()+".json"), true
}

func (s *scrubState) warn(err error) {
	if !s.warned {
		_, _ = fmt.Fprintf(s.warnings, "Warning: the scrub's position is not saved, so it cannot be resumed; see --state-file: %v\n", err)
	}
	s.warned = true
}

// load returns the saved report, or nil. Even when it is to be discarded, a file that the user named must be this
// volume's state, since it is about to be replaced.
func (s *scrubState) load(volume shardset.Health, discard bool) (*repair.ScrubReport, error) {
	if s.path == "" {
		return nil, nil
	}
	report, err := s.read(volume)
	if err != nil && !s.ours && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not the state of a scrub of this volume: %w; remove it or name another", s.path, err)
	}
	if err != nil || discard {
		return nil, nil // starting over is always safe
	}
	return report, nil
}

func (s *scrubState) read(volume shardset.Health) (*repair.ScrubReport, error) {
	info, err := os.Stat(s.path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxScrubState {
		return nil, fmt.Errorf("it is not a regular file of at most %d bytes", maxScrubState)
	}
	text, err := os.ReadFile(s.path)
	if err != nil || len(text) == 0 {
		return nil, err
	}
	return parseScrubReport(text, volume)
}

func parseScrubReport(text []byte, volume shardset.Health) (*repair.ScrubReport, error) {
	var report repair.ScrubReport
	if err := json.Unmarshal(text, &report); err != nil {
		return nil, err
	}
	return &report, report.CheckResumable(volume.Volume, volume.N)
}

// claim shows before any work is done that a file which the user named can be written.
func (s *scrubState) claim(earlier *repair.ScrubReport) error {
	if s.path == "" || s.ours {
		return nil
	}
	if err := s.write(earlier); err != nil {
		return fmt.Errorf("--state-file: %w", err)
	}
	return nil
}

// write leaves the file empty for a nil report.
func (s *scrubState) write(report *repair.ScrubReport) (err error) {
	var text []byte
	if report != nil {
		if text, err = json.Marshal(report); err != nil {
			return err
		}
	}
	return renameio.WriteFile(s.path, text, 0o600, renameio.WithTempDir(filepath.Dir(s.path)))
}

// note saves a report from time to time, and at once if it tells of new damage: once mended, that is not found again.
func (s *scrubState) note(report repair.ScrubReport) {
	if time.Since(s.saved) >= scrubSaveInterval || report.DamagedBlocks != s.damaged {
		s.save(report)
	}
}

func (s *scrubState) save(report repair.ScrubReport) {
	if s.path == "" || report.Position == nil {
		return
	}
	if err := s.write(&report); err != nil {
		s.warn(err)
	}
	s.saved, s.damaged = time.Now(), report.DamagedBlocks
}

// end saves a leg's last report, or removes the file after a scrub's.
func (s *scrubState) end(report repair.ScrubReport) error {
	if s.save(report); s.path == "" || !report.Finished {
		return nil
	}
	if err := os.Remove(s.path); err != nil {
		// A read-only directory refuses to remove even what is not there.
		if _, statErr := os.Stat(s.path); statErr == nil {
			return fmt.Errorf("the next scrub would go on from this one's old position: %w", err)
		}
	}
	return nil
}
