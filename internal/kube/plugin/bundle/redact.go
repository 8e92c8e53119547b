package bundle

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"

	"k8s.io/apimachinery/pkg/runtime"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/ecvolume/ecvolume/internal/kube/names"
)

const (
	redacted = "REDACTED"
	// shortestSecret keeps a value such as "true" from being blanked in every log.
	shortestSecret = 6
)

var (
	// Kubernetes' own annotations on storage objects, and ours. Any other may be a copy of a whole manifest.
	plainAnnotation = regexp.MustCompile(`^(ecvolume\.io|(pv|volume|volume\.beta|storageclass|deployment)\.kubernetes\.io)/`)
	// Those of our class parameters that are no free text.
	plainParameter = regexp.MustCompile(`^(n|false|k|t|sparePercent|minWriteShards|maxShardsPerDomain|storageClassName|topologyKey|` +
		`nodeLossGracePeriod|nodeSelector|tolerations|priorityClassName|resources.*|repair.*|scrub.*|csi\.storage\.k8s\.io/fstype)$`)
	secretName = regexp.MustCompile(`(?i)pass|secret|token|key|cred|auth`)
	// What is a secret by its looks: a private key, and the password in a URL.
	secretText = regexp.MustCompile(`(?s)-----BEGIN [A-Z ]*PRIVATE KEY-----.*?(?:-----END [A-Z ]*PRIVATE KEY-----|\z)|(://[^/\s:@]+:)[^/\s@]+(@)`)
)

// isOurs tells the containers of ecvolume from those that a mesh or an agent injects.
func isOurs(container string) bool {
	return slices.Contains([]string{"operator", "controller", "provisioner", "resizer", "snapshotter", "node", "engine",
		"shard", "repair", "scrub", "recover", "snapshot", "clone", "backup", "restore"}, container)
}

// tree is a JSON object of any shape.
type tree = map[string]any

// A redactor blanks the places of an object where people and programs put free text. It remembers the values whose names
// suggest a secret, and blanks them wherever else they turn up, as in an Event that quotes a mount's options.
type redactor struct{ secrets []string }

// redact returns objects without their free text.
func (r *redactor) redact(objects []client.Object) ([]any, error) {
	items := make([]any, len(objects))
	for i, object := range objects {
		fields, err := runtime.DefaultUnstructuredConverter.ToUnstructured(object)
		if err != nil {
			return nil, err
		}
		items[i] = fields
	}
	r.walk(items)
	return items, nil
}

// inStrings applies text to every string, before YAML can fold or escape it.
func (r *redactor) inStrings(node any) any {
	switch value := node.(type) {
	case tree:
		for key, item := range value {
			value[key] = r.inStrings(item)
		}
	case []any:
		for i, item := range value {
			value[i] = r.inStrings(item)
		}
	case string:
		return r.text(value)
	}
	return node
}

// walk goes by the fields' names, and so treats a pod's template like a pod.
func (r *redactor) walk(node any) {
	if list, ok := node.([]any); ok {
		for _, item := range list {
			r.walk(item)
		}
	}
	fields, _ := node.(tree)
	for name, value := range fields {
		switch name {
		case "managedFields", "images":
			delete(fields, name)
		case "annotations", "podAnnotations":
			r.blankExcept(value, plainAnnotation.MatchString)
		case "parameters":
			r.blankExcept(value, func(key string) bool { return fields["provisioner"] == names.Driver && plainParameter.MatchString(key) })
		case "volumeAttributes", "attachmentMetadata", "options", "mountOptions", "httpHeaders", "lifecycle":
			fields[name] = r.blank(name, value)
		case "volumeHandle":
			if fields["driver"] != names.Driver {
				fields[name] = redacted
			}
		case "env":
			r.blankEnv(value)
		case "containers", "initContainers", "ephemeralContainers", "containerStatuses", "initContainerStatuses", "ephemeralContainerStatuses":
			r.walk(value)
			stripInjected(value)
		default:
			r.walk(value)
		}
	}
}

func (r *redactor) blankExcept(node any, keep func(key string) bool) {
	fields, _ := node.(tree)
	for key, value := range fields {
		if !keep(key) {
			fields[key] = r.blank(key, value)
		}
	}
}

func (r *redactor) blankEnv(node any) {
	for _, variable := range treesOf(node) {
		if name, _ := variable["name"].(string); variable["value"] != nil {
			variable["value"] = r.blank(name, variable["value"])
		}
	}
}

// blank returns what takes the place of a named value.
func (r *redactor) blank(name string, node any) string {
	switch value := node.(type) {
	case tree:
		for key, item := range value {
			r.blank(key, item)
		}
	case []any:
		for _, item := range value {
			r.blank(name, item)
		}
	case string:
		for option := range strings.SplitSeq(value, ",") {
			if key, rest, found := strings.Cut(option, "="); found && name == "mountOptions" {
				r.blank(key, rest)
			}
		}
		if secretName.MatchString(name) && len(value) >= shortestSecret && !slices.Contains(r.secrets, value) {
			r.secrets = append(r.secrets, value)
			// One secret may be a part of another.
			slices.SortFunc(r.secrets, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
		}
	}
	return redacted
}

// stripInjected leaves of others' containers only what shows that they are there.
func stripInjected(node any) {
	for _, container := range treesOf(node) {
		if name, _ := container["name"].(string); !isOurs(name) {
			maps.DeleteFunc(container, func(key string, _ any) bool {
				return !slices.Contains([]string{"name", "image", "resources", "restartPolicy", "ready", "restartCount"}, key)
			})
		}
	}
}

func treesOf(node any) (trees []tree) {
	list, _ := node.([]any)
	for _, item := range list {
		if fields, ok := item.(tree); ok {
			trees = append(trees, fields)
		}
	}
	return trees
}

// text blanks the secrets that were met in objects, and those that can be told by their looks.
func (r *redactor) text(content string) string {
	for _, secret := range r.secrets {
		content = strings.ReplaceAll(content, secret, redacted)
	}
	return secretText.ReplaceAllString(content, "${1}"+redacted+"${2}")
}
