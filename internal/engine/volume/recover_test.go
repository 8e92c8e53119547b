package volume

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ecvolume/ecvolume/internal/engine/repair"
	"github.com/ecvolume/ecvolume/internal/engine/shardset"
	"github.com/ecvolume/ecvolume/pkg/mdscode"
	"github.com/ecvolume/ecvolume/test/testbed"
)

// wantSalvage checks that everything is either right or listed as lost, and returns the list.
func wantSalvage(t *testing.T, v *Volume, model []byte) []Range {
	t.Helper()
	got, want := make([]byte, len(model)), slices.Clone(model)
	lost, err := v.ReadSalvage(t.Context(), got, 0)
	must(t, err)
	for _, r := range lost {
		clear(want[r.Offset:][:r.Length])
	}
	if !bytes.Equal(got, want) {
		t.Fatal("a salvage gave wrong bytes")
	}
	return lost
}

func total(ranges []Range) (size int64) {
	for _, r := range ranges {
		size += r.Length
	}
	return size
}

func TestLosingMoreThanThePromisesAllow(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, testCapacity)
		store(t, v, model, 0)
		overwrite(t, v, model, 256)
		clear(model[:256<<10])
		must(t, v.Trim(t.Context(), 0, 256<<10))
		must(t, v.Flush(t.Context()))
		time.Sleep(time.Minute)
		checkpoint(t, v)
		overwrite(t, v, model[:512<<10], 16)
		crash(v)
		// Shard 0 has the start of every payload, and so the checkpoint.
		c.Replace(0, 4, 5)

		for _, options := range []Options{{Patience: time.Second}, {Patience: time.Second, ReadOnly: true}} {
			if _, err := Open(t.Context(), c.Connect(), options); !shardset.IsUnavailable(err) {
				t.Fatalf("%+v gave %v", options, err)
			}
		}
		salvager := openWith(t, c, Options{ReadOnly: true, AcceptLoss: true})
		if lost := total(wantSalvage(t, salvager, model)); lost < testCapacity/5 || lost > testCapacity/4 || !salvager.Stats().Uncertain {
			t.Fatalf("one data shard of four cost %d of %d bytes: %+v", lost, testCapacity, salvager.Stats())
		}
		if states := c.States(); states[0] != shardset.Blank {
			t.Fatalf("a read-only salvage left the shards %v", states)
		}

		loss, err := Recover(t.Context(), c.Connect(), Options{Scale: testScale})
		must(t, err)
		mend(t, c, 0, 4, 5)
		c.Stop(1, 2)
		if lost := wantSalvage(t, openReader(t, c), model); !slices.Equal(lost, loss.Ranges) || total(lost) > testCapacity/3 {
			t.Fatalf("recovery listed %d bytes as lost, and a read lists %d", total(loss.Ranges), total(lost))
		}
		c.Start(1, 2)

		v, first := openWriter(t, c), loss.Ranges[0]
		wantError(t, v.Read(t.Context(), []byte{0}, first.Offset), ErrLost)
		wantError(t, v.Write(t.Context(), []byte{1}, first.Offset), ErrLost)
		store(t, v, model, 0)
		wantContents(t, v, model, 0)
	})
}

func TestRecoveryOfAWholeVolumeLosesNothing(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		model := noise(1, 1<<20)
		store(t, openWriter(t, c), model, 0)
		c.Replace(0, 1)
		if loss, err := Recover(t.Context(), c.Connect(), Options{Scale: testScale}); err != nil || loss.Uncertain || len(loss.Ranges) > 0 {
			t.Fatalf("got %+v, %v", loss, err)
		}
		wantContents(t, openWriter(t, c), model, 0)
	})
}

func TestTheCleanerKeepsWhatItCannotRead(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		v, model := openWriter(t, c), noise(1, 64<<10)
		store(t, v, model, 0)
		files, _ := c.Shards[0].SegmentBytes()
		for name := range files {
			for _, m := range c.Shards[:3] {
				m.Disk.Rot(name, 1000)
			}
		}
		clear(model[2*pageSize:])
		must(t, v.Trim(t.Context(), 2*pageSize, int64(len(model))))
		time.Sleep(time.Hour)
		for name := range files {
			if _, ok := c.Shards[3].Disk.Files()[name]; !ok {
				t.Fatal("the segment was deleted")
			}
		}
		if lost := wantSalvage(t, v, model); !slices.Equal(lost, []Range{{Length: pageSize}}) {
			t.Fatalf("%v is lost", lost)
		}
	})
}

// pieceAt returns an offset in a piece of the stripe of storeOneStripe.
func pieceAt(subSymbol, piece int) int64 {
	const pieces = 8
	return 1000 + int64(subSymbol*pieces+piece)*(pageSize+4)
}

// storeOneStripe closes a volume that holds one stripe, with 8 pieces to a sub-symbol. It returns the data and its file's name.
func storeOneStripe(t *testing.T, c *testbed.Cluster) (data []byte, file string) {
	v, err := Open(t.Context(), c.Connect(), Options{})
	must(t, err)
	data = noise(1, 4*4*8*pageSize)
	must(t, v.Write(t.Context(), data, 0))
	must(t, v.Close(t.Context()))
	return data, c.Shards[0].Segments()[0]
}

// undetermined returns the pages of that stripe which are lost with blocks 0 and 1 and one piece of block 2. They are
// those in which two stripes can differ that agree on all the other pieces.
func undetermined(t *testing.T, subSymbol, piece int) (pages []Range) {
	code, err := mdscode.New(6, 4, 2)
	must(t, err)
	difference := [][]byte{nil, nil, make([]byte, 4), make([]byte, 4), make([]byte, 4), make([]byte, 4)}
	difference[2][subSymbol] = 1
	must(t, code.Reconstruct(difference))
	for symbol, value := range slices.Concat(difference[:4]...) {
		if value != 0 {
			pages = append(pages, Range{Offset: int64(symbol*8+piece) * pageSize, Length: pageSize})
		}
	}
	return pages
}

func TestOnlyWhatCannotBeDecodedIsGivenUp(t *testing.T) {
	for subSymbol := range 4 {
		testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
			data, file := storeOneStripe(t, c)
			c.Replace(0, 1)
			c.Shards[2].Disk.Rot(file, pieceAt(subSymbol, 5))
			want := undetermined(t, subSymbol, 5)
			t.Logf("sub-symbol %d costs %d KiB", subSymbol, total(want)>>10)

			if lost := wantSalvage(t, openWith(t, c, Options{ReadOnly: true, AcceptLoss: true}), data); !slices.Equal(lost, want) {
				t.Fatalf("a salvage lost %v, want %v", lost, want)
			}
			if loss, err := Recover(t.Context(), c.Connect(), Options{}); err != nil || !slices.Equal(loss.Ranges, want) {
				t.Fatalf("a recovery lost %v, want %v: %v", loss.Ranges, want, err)
			}
			if lost := wantSalvage(t, openWriter(t, c), data); !slices.Equal(lost, want) {
				t.Fatalf("a writer lost %v, want %v", lost, want)
			}
		})
	}
}

func TestDamageOnEveryShardInDifferentColumnsLosesNothing(t *testing.T) {
	for name, use := range map[string]func(t *testing.T, c *testbed.Cluster, data []byte, file string){
		"a read": func(*testing.T, *testbed.Cluster, []byte, string) {},
		"a repair": func(t *testing.T, c *testbed.Cluster, _ []byte, _ string) {
			mend(t, c, 0)
			c.Stop(1)
		},
		"a scrub": func(t *testing.T, c *testbed.Cluster, _ []byte, _ string) {
			if report, err := repair.Scrub(t.Context(), c.Connect(), repair.ScrubOptions{}); report.MendedBlocks != 5 {
				t.Fatalf("got %+v, %v", report, err)
			}
			c.Stop(1)
		},
		"the cleaner": func(t *testing.T, c *testbed.Cluster, data []byte, file string) {
			mend(t, c, 0)
			v := openWriter(t, c)
			clear(data[16*pageSize:])
			must(t, v.Trim(t.Context(), 16*pageSize, int64(len(data))))
			if time.Sleep(time.Hour); slices.Contains(c.Shards[3].Segments(), file) {
				t.Fatal("the segment was not cleaned")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
				data, file := storeOneStripe(t, c)
				c.Replace(0)
				for i := 1; i < 6; i++ {
					c.Shards[i].Disk.Rot(file, pieceAt(i%4, i))
				}
				use(t, c, data, file)
				wantContents(t, openReader(t, c), data, 0)
			})
		})
	}
}

func TestALostPageFailsAtOnceThoughAShardIsAway(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		data, file := storeOneStripe(t, c)
		for _, m := range c.Shards[:3] {
			for subSymbol := range 4 {
				m.Disk.Rot(file, pieceAt(subSymbol, 0))
			}
		}
		c.Stop(5)
		v := openWriter(t, c)
		wantError(t, v.Read(t.Context(), make([]byte, pageSize), 0), ErrLost)
		wantContents(t, v, data[pageSize:8*pageSize], pageSize)
	})
}

// recoverWithout runs a recovery during which shard 3 fails, from its given request on. It reports whether that came.
func recoverWithout(t *testing.T, c *testbed.Cluster, request int, fate testbed.Fate) (loss Loss, reached bool, err error) {
	c.SetRoute(func(to *testbed.Machine, _ string) testbed.Fate {
		if to == c.Shards[3] {
			if request--; request < 0 {
				return fate
			}
		}
		return testbed.Fate{}
	})
	loss, err = Recover(t.Context(), c.Connect(), Options{Patience: time.Second})
	c.SetRoute(nil)
	return loss, request < 0, err
}

func TestASilentShardIsNoEvidenceOfLoss(t *testing.T) {
	for name, fate := range map[string]func(c *testbed.Cluster) testbed.Fate{
		"refusing":         func(*testbed.Cluster) testbed.Fate { return testbed.Fate{Lost: true, Reset: true} },
		"mute":             func(*testbed.Cluster) testbed.Fate { return testbed.Fate{Lost: true} },
		"without its disk": func(c *testbed.Cluster) testbed.Fate { return testbed.Fate{Diverted: c.Add(1 << 20)} },
	} {
		t.Run(name, func(t *testing.T) {
			// A shard that is blank from the first request on is a replacement.
			for request, reached := 1, true; reached; request++ {
				testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
					data, file := storeOneStripe(t, c)
					c.Replace(0, 1)
					c.Shards[2].Disk.Rot(file, pieceAt(0, 5))
					var (
						loss Loss
						err  error
					)
					if loss, reached, err = recoverWithout(t, c, request, fate(c)); shardset.IsUnavailable(err) {
						loss, err = Recover(t.Context(), c.Connect(), Options{})
					}
					if want := undetermined(t, 0, 5); err != nil || loss.Uncertain || !slices.Equal(loss.Ranges, want) {
						t.Fatalf("failing from request %d on: got %+v, %v; want %v", request, loss, err, want)
					}
					wantSalvage(t, openWriter(t, c), data)
				})
			}
		})
	}
}

func TestASalvageGivesUpOnAShardOnlyIfItHasNoAddress(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		data, _ := storeOneStripe(t, c)
		c.Replace(0, 4)
		c.Stop(5)
		options := Options{ReadOnly: true, AcceptLoss: true, Patience: time.Second}
		if _, err := Open(t.Context(), c.Connect(), options); !shardset.IsUnavailable(err) || !strings.Contains(err.Error(), "address empty to give it up; shard 5") {
			t.Fatalf("got %v", err)
		}
		c.Shards[5] = nil
		if lost := wantSalvage(t, openWith(t, c, options), data); !slices.Equal(lost, []Range{{Length: int64(len(data) / 4)}}) {
			t.Fatalf("%v is lost", lost)
		}
	})
}

func TestHeadersOnASilentShardAreNotGivenUp(t *testing.T) {
	testbed.Run(t, 6, sixFour, func(t *testing.T, c *testbed.Cluster) {
		data, file := storeOneStripe(t, c)
		for _, m := range c.Shards[:5] {
			m.Disk.Rot(file, testbed.MarkSize+10)
		}
		c.Drop("Headers", 5)
		if _, err := Recover(t.Context(), c.Connect(), Options{Patience: time.Second}); !shardset.IsUnavailable(err) {
			t.Fatalf("got %v", err)
		}
		c.SetRoute(nil)
		wantContents(t, openWriter(t, c), data, 0)
	})
}
