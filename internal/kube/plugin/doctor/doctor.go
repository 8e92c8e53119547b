// Package doctor checks a cluster for what ecvolume needs. It first observes, and then judges without I/O.
package doctor

import (
	"fmt"
	"slices"
	"strings"
)

// A Result is what came of one check.
type Result string

// The results.
const (
	OK Result = "OK"
	// Unchecked means that the facts could not be had. It says nothing of whether all is well.
	Unchecked Result = "Unchecked"
	// Warning means that it works now, but with less margin than it should.
	Warning Result = "Warning"
	Problem Result = "Problem"
)

// A Finding is the result of one check on one thing.
type Finding struct {
	Check   string `json:"check"`
	Subject string `json:"subject"`
	Result  Result `json:"result"`
	Message string `json:"message"`
	// Fix says what to change.
	Fix string `json:"fix,omitempty"`
}

// A Report is all the findings, in the order of their checks.
type Report struct {
	Findings []Finding `json:"findings"`
}

// Judge runs every check.
func Judge(s *Snapshot) (report Report) {
	for _, check := range []struct {
		name string
		run  func(*Snapshot) []Finding
	}{
		{"version", checkVersion}, {"installation", checkInstallation},
		{"nodes", checkNodes}, {"kernel", checkKernels}, {"modules", checkModules}, {"kubelet-dir", checkKubeletDirs},
		{"classes", checkClasses}, {"domains", checkDomains}, {"quotas", checkQuotas},
		{"reachability", checkReachability}, {"volumes", checkVolumes},
	} {
		for _, finding := range check.run(s) {
			finding.Check = check.name
			report.Findings = append(report.Findings, finding)
		}
	}
	return report
}

// A subject is what a finding is about, as kubectl names it.
type subject string

const wholeCluster subject = "cluster"

func subjectOf(kind, namespace, name string) subject {
	if namespace != "" {
		name = namespace + "/" + name
	}
	return subject(kind + " " + name)
}

func (s subject) found(result Result, message, fix string) Finding {
	return Finding{Subject: string(s), Result: result, Message: message, Fix: fix}
}

func (s subject) ok(message string) Finding { return s.found(OK, message, "") }

func (s subject) unchecked(why error) Finding {
	return s.found(Unchecked, strings.Join(strings.Fields(why.Error()), " "), "")
}

// Count returns how many findings have a result.
func (r Report) Count(result Result) (n int) {
	for _, finding := range r.Findings {
		if finding.Result == result {
			n++
		}
	}
	return n
}

// String puts findings that differ only in their subject on one line.
func (r Report) String() string {
	var kinds []Finding
	subjects := map[Finding][]string{}
	for _, finding := range r.Findings {
		kind := finding
		if kind.Subject = ""; subjects[kind] == nil {
			kinds = append(kinds, kind)
		}
		subjects[kind] = append(subjects[kind], finding.Subject)
	}
	var b strings.Builder
	for _, kind := range kinds {
		fmt.Fprintf(&b, "%-9s  %-12s  %s: %s\n", kind.Result, kind.Check, some(subjects[kind]), kind.Message)
		if kind.Fix != "" {
			fmt.Fprintf(&b, "%25s%s\n", "", kind.Fix)
		}
	}
	fmt.Fprintf(&b, "\nProblems: %d. Warnings: %d. Unchecked: %d.\n", r.Count(Problem), r.Count(Warning), r.Count(Unchecked))
	return b.String()
}

// some names the first few of a list.
func some(names []string) string {
	const named = 2
	if names = slices.Compact(slices.Clone(names)); len(names) > named+1 {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:named], ", "), len(names)-named)
	}
	return strings.Join(names, ", ")
}
