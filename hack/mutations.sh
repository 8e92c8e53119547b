# shellcheck shell=bash
# The bugs that hack/mutate.sh plants. Each is
#
#   mutation NAME DIRECTORY OLD NEW PACKAGE:TESTS...
#
# OLD must occur once in the directory's product code. TESTS is a regular expression for whole names.

store=pkg/shardserver shardset=internal/engine/shardset volume=internal/engine/volume
repair=internal/engine/repair ledger=internal/engine/ledger
simulation=test/simulation:TestSimulation

# The order of syncs

mutation no-sync-between-record-and-mark $store \
  $'syncFile(f); err != nil {\n\t\treturn err\n\t}\n\treturn f.writeMark(after)' \
  $'error(nil); err != nil {\n\t\treturn err\n\t}\n\treturn f.writeMark(after)' \
  $store:TestAPowerCutAtEveryStep $simulation
mutation new-file-renamed-before-its-sync $store \
  'err = syncFile(file)' 'err = nil' \
  $store:TestAPowerCutAtEveryStep
mutation new-name-not-synced $store \
  $'\t}\n\treturn syncFile(dir)' $'\t}\n\treturn nil' \
  $store:TestAPowerCutAtEveryStep

# Fencing

mutation shard-obeys-an-old-epoch $store \
  'if epoch < a.Ballot.Epoch {' 'if false {' \
  "$store:TestAPromiseOutlivesAPowerCut|TestNothingIsDeletedAfterALaterPromise"
mutation empty-flush-asks-nobody $volume \
  '{ return c.Append(ctx, authority, id) }' '{ return nil }' \
  $volume:TestASupersededWriterGetsNoFlush
mutation write-acknowledged-without-a-member $volume \
  'case failed == 0:' 'case failed.Count() <= 1:' \
  $simulation

# Checksums

mutation piece-not-checked $store \
  '!f.place.intact(sealed, p.offset)' 'false' \
  $store:TestADamagedPieceFailsOnlyItsOwnReads
mutation rebuilt-block-not-checked $repair \
  'shardserver.Checksum(block) == s.Checksums[index]' 'true' \
  $repair:TestARebuiltBlockMustMatchTheWritersChecksum
mutation undetermined-piece-taken-for-solved $shardset \
  'return factor != 0 }' 'return false }' \
  $shardset:TestSolvingFindsAllThatIsDetermined $volume:TestOnlyWhatCannotBeDecodedIsGivenUp

# Settling the tail

mutation short-member-believed $shardset \
  'manifest.Tail().Length = x.end;' 'manifest.Tail().Length = max(x.tail.Length, slices.Min(append(x.members, x.end)));' \
  $volume:TestAShortMemberIsNotBelieved $simulation
mutation member-vetoes-a-readable-stripe $shardset \
  'case e.last == readable:' 'case e.last == readable && !denied:' \
  $shardset:TestDecidingWhereTheLogEnds $volume:TestAStripeThatKShardsCanReadIsKept
mutation silence-makes-a-stripe-unreadable $shardset \
  'gap.unsure & x.suppliers()' '0' \
  $volume:TestAPartitionAfterThePromisesDropsNothing
mutation kept-stripe-not-given-to-members $shardset \
  'x.last != readable || lacking == 0' 'true' \
  $volume:TestAKeptLastStripeLeavesNoMemberBehind

# Admission

mutation joined-shard-votes $store \
  'if !super.Admitted {' 'if false {' \
  $store:TestAJoinedShardDoesNotVote
mutation replaced-disk-votes $shardset \
  's.Admitted && !v.Retired(s)' 's.Admitted' \
  $volume:TestAReplacedDiskThatReturnsMakesNoQuorum
mutation admitted-before-the-commit $shardset \
  $'Commit(ctx, authority, 0, encoded)\n\t})\n\tcommitted' $'Append(ctx, authority, shardserver.SegmentID{})\n\t})\n\tcommitted' \
  $volume:TestARepairsDecisionStandsWithoutTheShardThatItAdmitted

# Deleting

mutation deletes-above-the-watermark $store \
  'id.Compare(watermark) < 0 && !keep[id]' '!keep[id]' \
  $store:TestCollectDeletesOnlyUnlistedSegmentsBelowTheWatermark
mutation segment-dropped-before-its-checkpoint $ledger \
  ' && !s.Replayed }' ' }' \
  internal/engine/catalog:TestARestartFindsTheSameMapAtAnyMoment

# Accepting a loss

mutation silent-shard-counts-as-lost $volume \
  'AcceptLoss && shardset.Conclusive(err)' 'AcceptLoss && shardset.IsUnavailable(err)' \
  $volume:TestASilentShardIsNoEvidenceOfLoss
mutation disk-that-turns-blank-is-a-replacement $shardset \
  'first != 0 && first !=' 'false && first !=' \
  $volume:TestASilentShardIsNoEvidenceOfLoss
mutation damage-spoils-a-whole-block $shardset \
  'if p.metDamage {' 'if false {' \
  $volume:TestOnlyWhatCannotBeDecodedIsGivenUp

# The ledger and the cleaner

mutation writes-take-the-cleaners-room $ledger \
  ') - l.cleaning' ')' \
  $ledger:TestFromAnyStateATrimAndAWriteComplete
mutation checkpoint-has-no-room-of-its-own $ledger \
  'max(0, l.checkpointRoom(l.Log.Map)-checkpoint)' '0*checkpoint' \
  $ledger:TestFromAnyStateATrimAndAWriteComplete
mutation checkpoint-overdue-but-not-due $ledger \
  ' || l.Work(replay) >= l.ReplayLimit()/2' '' \
  $ledger:TestFromAnyStateATrimAndAWriteComplete
mutation cleaner-finds-no-victim $ledger \
  'worth := g.worth(*s); worth > 0 &&' 'worth := g.worth(*s); false &&' \
  $simulation
mutation cleaner-gives-up-unread-pages $volume \
  'case c.options.AcceptLoss && c.givesUpOn(unread[at]):' 'case true:' \
  $volume:TestTheCleanerKeepsWhatItCannotRead
mutation cleaner-moves-overwritten-pages $volume \
  'c.log.catalog.StillLive([]catalog.Run{gathered})' '[]catalog.Run{gathered}' \
  $simulation

# Saying what I/O waits for

mutation waits-have-no-reason $volume \
  'stats.WaitingFor, stats.Waiting = ' '_, _ = ' \
  $simulation
mutation victims-are-never-read-first $ledger \
  'readFirst := room < l.cleaning' 'readFirst := false' \
  $volume:TestVictimsWithLostPagesDoNotUseUpTheCleanersRoom
mutation failed-maintenance-stays-behind-a-segment $ledger \
  'return l.Headroom() < l.stripe }' 'return false }' \
  $ledger:TestFailuresWithoutEndDoNotUseUpTheReserve
mutation stalling-member-never-deletes $volume \
  '(c.group.Responsive() | latest.members)' 'c.group.Responsive()' \
  $volume:TestAMemberThatStallsNowAndThenStillDeletesGarbage
mutation flushed-first-stripe-stands-alone $volume \
  'l.tail.stripes != 1 {' 'true {' \
  $volume:TestAFlushedFirstStripeOutlastsVanishedFilesAndASilentShard
mutation emptied-table-keeps-its-home internal/engine/catalog \
  ' || len(s.table) == 0 {' ' {' \
  $volume:TestRecoveryFromVanishedSegmentsAndABrokenCheckpoint
mutation refusals-stretch-the-time-limit $volume \
  ' && time.Since(start) >= deadline.Limit:' ' && time.Since(start) >= 0:' \
  $volume:TestRefusalsDoNotStretchTheWaitForALostRequest
mutation replay-forgets-its-last-batch $volume \
  'if batched.Finish(); err' 'if err' \
  $simulation
mutation unseen-retired-disk-is-evidence internal/engine/shardset \
  ' | retired))' ' | retired&0))' \
  internal/engine/repair:TestASlowDiskThatWasReplacedUnseenIsNoEvidenceOfALoss

# Backups

backup=internal/engine/backup

mutation backup-claims-nothing $backup \
  'Root: inherited}' 'Root: make(object.Root, len(inherited))}' \
  $backup:TestDeletingEveryBaseAtAnyPointOfABackup
mutation backup-does-not-look-for-its-base $backup \
  'err == nil && u.base.exists()' 'false' \
  $backup:TestDeletingEveryBaseAtAnyPointOfABackup
mutation backup-does-not-look-for-itself $backup \
  'u.archive.checkBegun(ctx, u.label)' 'error(nil)' \
  $backup:TestDeletingABackupAtAnyPointOfItself
mutation backup-trusts-the-packs-of-its-base $backup \
  'listed && size == int64(known.Bytes)' 'listed || size == 0' \
  $backup:TestEachObjectLostInTurn
mutation backup-takes-its-anchor-for-its-base $backup \
  'anchorPlace == basePlace' 'anchorPlace.Region == basePlace.Region' \
  $backup:TestOnlyDifferencesAreSentWithoutTheLastSnapshot
mutation backup-never-merges-packs $backup \
  'i == 0 && tooMany' 'i < 0 && tooMany' \
  $backup:TestIncrementsStaySmallAndRestoresStayShort
mutation deletion-takes-the-packs-of-a-running-backup $backup \
  'case unfinished[maker]:' 'case false:' \
  $backup:TestDeletingEveryBaseAtAnyPointOfABackup
mutation one-listing-of-records $backup \
  'last == nil || !maps.Equal(last, states)' 'last != nil && !maps.Equal(last, states)' \
  $backup:TestOneListingDoesNotCondemnABackup
mutation any-failure-is-absence $backup \
  $'buffer)\n\tif errors.Is(err, store.ErrNotFound)' $'buffer)\n\tif errors.Unwrap(err) != nil || err != nil' \
  $backup:TestABackupThatFailsAtAnyPoint

# Snapshots

catalog=internal/engine/catalog
history=$catalog:TestEverySnapshotReadsTheSameAtAnyMoment

mutation trim-uncovers-a-snapshot $catalog \
  'if r.at == hole && i > 0 {' 'if false {' \
  $history $simulation
mutation replay-undoes-a-fuse $catalog \
  ' || c.covering(m.layers, stamp) != nil {' ' {' \
  $history
mutation fused-before-it-is-stored $catalog \
  'copies <= 1 {' 'copies >= 0 {' \
  $history
mutation trim-skipped-beside-a-pruned-leaf $catalog \
  'if l.stamp != stamp {' 'if false && l.stamp != stamp {' \
  $catalog:TestAReplayedTrimHidesAPageThatWasMovedAfterIt
mutation fork-pruned-for-one-branch $catalog \
  'hidden.intersect(&hiddenThere)' 'hidden = hiddenThere' \
  $history
mutation cleaner-moves-into-the-present $volume \
  'catalog.DateOp(live.Stamp)' 'catalog.DateOp(c.log.catalog.Tree().Latest())' \
  $volume:TestTheCleanerMovesSnapshotsAlong
mutation snapshot-without-a-flush $volume \
  'if !change.frees {' 'if false {' \
  $volume:TestASnapshotHasWritesThatWereNotFlushed $simulation
mutation trims-take-the-room-to-delete $ledger \
  ' && l.Log.Snapshots.Count == 0' '' \
  $ledger:TestDeletingSnapshotsGetsAFullVolumeGoing
mutation trim-charged-whole $volume \
  'min(end-page, l.TrimPages())' 'end - page' \
  $volume:TestALargeTrimBesideASnapshotNeedsLittleRoom
mutation loose-leaves-never-fused $ledger \
  ' || l.Log.Snapshots.LooseLeaves > 0 && l.blocked()' '' \
  $ledger:TestLooseLeavesAreFusedWhenOnlyTheyKeepWritesWaiting
mutation grace-never-ends $ledger \
  'case l.grace > l.Wanted():' 'case false:' \
  $ledger:TestTheCleanerWinsBackADeletedSnapshotBesideABusyUser
mutation tree-changes-within-a-segment $volume \
  $'needs this one.\n\t\tl.endSegment()' 'needs this one.' \
  $volume:TestAChangeOfTheTreeStartsASegment
mutation job-fences-a-later-mount $volume \
  'most != nil && current > *most' 'most != nil && current > *most+1' \
  $volume:TestAWriterWithAMaxGenerationFencesNoLaterAttachment
mutation deletion-overtakes-its-snapshot $volume \
  'v.writer.treeChanges.Load() > 0' 'false' \
  $volume:TestADeletionWaitsForASnapshotThatWasGivenUpHalfWay
