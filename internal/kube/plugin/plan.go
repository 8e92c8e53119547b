package plugin

import (
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/validation"
	"sigs.k8s.io/yaml"

	"github.com/ecvolume/ecvolume/api/v1alpha1"
	"github.com/ecvolume/ecvolume/internal/base/program"
	"github.com/ecvolume/ecvolume/internal/base/size"
	"github.com/ecvolume/ecvolume/pkg/mdscode"
)

const (
	// The ECVolume's defaults and limits.
	defaultT, defaultSpare   = 2, 1.2
	minCapacity, maxCapacity = 1 << 20, 16 << 40

	// Past this a code saves little more disk, and each flush waits for more shards.
	widestAdvisedK = 10
)

type planOptions struct {
	nodes, failures int
	name            string
	capacity        size.Flag
	output          format
}

func planCommand() *cobra.Command {
	o := planOptions{capacity: size.Flag{Bytes: 10 << 30}}
	cmd := &cobra.Command{
		Use:   "plan --nodes N --failures F",
		Short: "Choose a code, and print a manifest",
		Long: `List the codes that fit on N nodes and survive F failures, with their costs, and
print a manifest for the advised one. That is the one that takes least disk, with
k at most 10, and if possible with a node left over on which to rebuild a shard.

The list is made of comments, so the whole output can be applied. Planning needs
no cluster.`,
		Example: "  kubectl ecvolume plan --nodes 7 --failures 2 --capacity 100Gi | kubectl apply -f -",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return o.run(cmd) },
	}
	cmd.Flags().IntVar(&o.nodes, "nodes", 0, "how many nodes can hold shards")
	cmd.Flags().IntVar(&o.failures, "failures", 0, "how many of them may be lost at once")
	cmd.Flags().StringVar(&o.name, "name", "data", "the volume's `NAME`")
	cmd.Flags().Var(&o.capacity, "capacity", "the volume's size")
	o.output.addFlag(cmd)
	program.Require(cmd, "nodes", "failures")
	return cmd
}

// cost is in bytes stored for each byte of capacity, and bytes read for each byte rebuilt.
type cost struct {
	Disk   float64 `json:"disk"`
	Repair float64 `json:"repair"`
}

type candidate struct {
	N int `json:"n"`
	K int `json:"k"`
	T int `json:"t"`
	cost
	ReedSolomon cost `json:"reedSolomon"`
}

type plan struct {
	Codes       []candidate `json:"codes"`
	Replication cost        `json:"replication"`
	Manifest    manifest    `json:"manifest"`
}

// manifest is an ECVolume with just the fields that a person would write.
type manifest struct {
	APIVersion string            `json:"apiVersion"`
	Kind       string            `json:"kind"`
	Metadata   map[string]string `json:"metadata"`
	Spec       struct {
		N        int                `json:"n"`
		K        int                `json:"k"`
		T        int                `json:"t"`
		Capacity *resource.Quantity `json:"capacity"`
	} `json:"spec"`
}

func (o *planOptions) run(cmd *cobra.Command) error {
	if o.capacity.Bytes < minCapacity || o.capacity.Bytes > maxCapacity {
		return errors.New("--capacity is from 1Mi to 16Ti")
	}
	if problems := validation.IsDNS1123Label(o.name); len(problems) > 0 {
		return fmt.Errorf("--name: %s", problems[0])
	}
	codes, err := fittingCodes(o.nodes, o.failures)
	if err != nil {
		return err
	}
	advised := codes[0]
	for _, code := range codes {
		if code.N < o.nodes && code.K <= widestAdvisedK {
			advised = code
		}
	}

	p := plan{Codes: codes, Replication: cost{Disk: float64(o.failures + 1), Repair: 1}}
	m := &p.Manifest
	m.APIVersion, m.Kind, m.Metadata = v1alpha1.GroupVersion.String(), "ECVolume", map[string]string{"name": o.name}
	if namespace := cmd.Flag("namespace").Value.String(); namespace != "" {
		m.Metadata["namespace"] = namespace
	}
	m.Spec.N, m.Spec.K, m.Spec.T = advised.N, advised.K, advised.T
	m.Spec.Capacity = resource.NewQuantity(o.capacity.Bytes, resource.BinarySI)
	document, err := yaml.Marshal(m)
	if err != nil {
		return err
	}
	return show(cmd, o.output, p, o.table(p)+string(document))
}

func fittingCodes(nodes, failures int) (codes []candidate, err error) {
	if failures < 1 || nodes <= failures {
		return nil, errors.New("--failures is at least 1, and less than --nodes")
	}
	for k := 1; k <= nodes-failures; k++ {
		n := k + failures
		code, err := mdscode.New(n, k, defaultT)
		if err != nil && len(codes) == 0 {
			return nil, err
		} else if err != nil {
			break // every wider code is unsupported too
		}
		repair, err := meanRepair(code, n)
		if err != nil {
			return nil, err
		}
		overhead := float64(n) / float64(k)
		codes = append(codes, candidate{n, k, defaultT, cost{overhead * defaultSpare, repair}, cost{overhead, float64(k)}})
	}
	return codes, nil
}

func meanRepair(code *mdscode.Code, n int) (blocks float64, err error) {
	subSymbols := 0
	for lost := range n {
		repair, err := code.PlanRepair(lost)
		if err != nil {
			return 0, err
		}
		for helper := range n {
			subSymbols += len(repair.Reads(helper))
		}
	}
	return float64(subSymbols) / float64(n*code.SubPacketization()), nil
}

func (o *planOptions) table(p plan) string {
	var b strings.Builder
	b.WriteString("# DISK is the space taken for each byte of capacity; ecvolume's includes 20% spare.\n" +
		"# REPAIR is the mean of the bytes read for each byte rebuilt. RS is Reed-Solomon.\n#\n")
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(table, "# N\tK\tT\tDISK\tREPAIR\tRS DISK\tRS REPAIR\tNODES LEFT")
	for _, c := range p.Codes {
		mark := ""
		if c.N == p.Manifest.Spec.N {
			mark = "  <- advised"
		}
		_, _ = fmt.Fprintf(table, "# %d\t%d\t%d\t%.2f\t%.2f\t%.2f\t%.2f\t%d%s\n",
			c.N, c.K, c.T, c.Disk, c.Repair, c.ReedSolomon.Disk, c.ReedSolomon.Repair, o.nodes-c.N, mark)
	}
	_ = table.Flush()
	fmt.Fprintf(&b, "#\n# Replication, with %d copies: DISK %.2f, REPAIR %.2f.\n", o.failures+1, p.Replication.Disk, p.Replication.Repair)
	return b.String()
}
