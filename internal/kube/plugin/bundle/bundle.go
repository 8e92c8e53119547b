// Package bundle writes what a bug report needs, and nothing secret.
package bundle

import (
	"archive/tar"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/runtime"
	corev1client "k8s.io/client-go/kubernetes/typed/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/internal/kube/plugin/doctor"
)

const (
	logLines    = 2000
	logBytes    = 1 << 20
	logsAtOnce  = 16
	logPatience = 30 * time.Second
)

// A Source is a cluster, and what doctor made of it.
type Source struct {
	client.Reader
	Logs   corev1client.PodsGetter
	Seen   *doctor.Snapshot
	Report doctor.Report
}

// Write writes a gzipped tar archive, and returns how many things it had to leave out because they could not be read.
func Write(ctx context.Context, w io.Writer, source Source) (missing int, err error) {
	c := collect(ctx, source)
	// Every object comes before any text, since it may hold a secret that the text repeats.
	var hidden redactor
	trees := map[string]any{}
	if trees["doctor.yaml"], err = runtime.DefaultUnstructuredConverter.ToUnstructured(&source.Report); err != nil {
		return 0, err
	}
	for kind, objects := range c.objects {
		if trees["objects/"+kind+".yaml"], err = hidden.redact(objects); err != nil {
			return 0, err
		}
	}
	zipper := gzip.NewWriter(w)
	out := archive{tar.NewWriter(zipper)}
	err = out.add("doctor.txt", hidden.text(source.Report.String()))
	for _, name := range slices.Sorted(maps.Keys(trees)) {
		content, failure := yaml.Marshal(hidden.inStrings(trees[name]))
		err = errors.Join(err, failure, out.add(name, string(content)))
	}
	for batch := range slices.Chunk(logsOf(c.pods), logsAtOnce) {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return 0, err
		}
		for i, fetched := range fetchLogs(ctx, source.Logs, batch) {
			if c.note(batch[i].name(), fetched.err) {
				err = errors.Join(err, out.add(batch[i].name(), hidden.text(string(fetched.text))))
			}
		}
	}
	err = errors.Join(err, ctx.Err(), out.add("missing.txt", hidden.text(strings.Join(c.missing, ""))))
	return len(c.missing), errors.Join(err, out.Close(), zipper.Close())
}

type archive struct{ *tar.Writer }

func (a archive) add(name, content string) error {
	err := a.WriteHeader(&tar.Header{Name: "ecvolume-bundle/" + name, Mode: 0o600, Size: int64(len(content)), ModTime: time.Now()})
	if err == nil {
		_, err = io.WriteString(a, content)
	}
	return err
}

// A log is that of one run of a container.
type log struct {
	pod       *corev1.Pod
	container string
	previous  bool
}

func (l log) name() string {
	name := path.Join("logs", l.pod.Namespace, l.pod.Name, l.container)
	if l.previous {
		name += ".previous"
	}
	return name + ".log"
}

func logsOf(pods []corev1.Pod) (logs []log) {
	for i := range pods {
		for _, status := range pods[i].Status.ContainerStatuses {
			if !isOurs(status.Name) {
				continue
			}
			if status.State.Waiting == nil {
				logs = append(logs, log{&pods[i], status.Name, false})
			}
			if status.LastTerminationState.Terminated != nil {
				logs = append(logs, log{&pods[i], status.Name, true})
			}
		}
	}
	return logs
}

type fetchedLog struct {
	text []byte
	err  error
}

func fetchLogs(ctx context.Context, pods corev1client.PodsGetter, logs []log) []fetchedLog {
	ctx, cancel := context.WithTimeout(ctx, logPatience)
	defer cancel()
	fetched := make([]fetchedLog, len(logs))
	var group sync.WaitGroup
	for i, l := range logs {
		group.Go(func() {
			fetched[i].text, fetched[i].err = pods.Pods(l.pod.Namespace).GetLogs(l.pod.Name, &corev1.PodLogOptions{
				Container: l.container, Previous: l.previous, Timestamps: true, TailLines: new(int64(logLines)), LimitBytes: new(int64(logBytes)),
			}).DoRaw(ctx)
		})
	}
	group.Wait()
	return fetched
}
