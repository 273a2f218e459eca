package blackbox

import (
	"cmp"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"sm-agent/test/rig"
)

// An integrator's code that compiled against the first release must still compile.
func TestReleasedGoNamesAreKept(t *testing.T) {
	t.Parallel()
	first, now := exportedNames(t, rig.FirstSource(t)), exportedNames(t, rig.Source(t))
	wantText(t, "a name that is known to be there", first["*sm-agent/agent.Engine.Cancel"], "int64")
	for _, name := range slices.Sorted(maps.Keys(first)) {
		want(t, name, now[name], first[name])
	}
}

// exportedNames describes each name, field and method that a program outside the module can use.
func exportedNames(t *testing.T, dir string) map[string]string {
	// With the flags of scripts/build.sh, nothing has to be compiled again.
	list := rig.Must(t, "env", "CGO_ENABLED=0", "go", "-C", dir, "list", "-export", "-deps", "-trimpath", "-buildvcs=false",
		"-tags=nethttpomithttp2", "-gcflags=all=-l", "-f", `{{if ne .Name "main"}}{{.ImportPath}} {{.Export}}{{end}}`, "./...")
	files := map[string]string{}
	for line := range strings.Lines(list) {
		if path, file, built := strings.Cut(strings.TrimSpace(line), " "); built { // a package of tests alone has no file
			files[path] = file
		}
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })

	names, aliases := map[string]string{}, map[string]string{}
	for path := range files {
		if !strings.HasPrefix(path, "sm-agent/") || strings.Contains(path+"/", "/internal/") {
			continue
		}
		pkg, err := packages.Import(path)
		rig.Check(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				describeObject(names, path+"."+name, object)
				if typ, ok := object.(*types.TypeName); ok && typ.IsAlias() {
					aliases[types.Unalias(typ.Type()).String()] = path + "." + name
				}
			}
		}
	}
	// A type that has moved below internal/ is the same to its users, who name it by its alias.
	internal := regexp.MustCompile(`sm-agent/[\w/]*internal/[\w/]+\.\w+`)
	for name, text := range names {
		names[name] = internal.ReplaceAllStringFunc(text, func(typ string) string { return cmp.Or(aliases[typ], typ) })
	}
	return names
}

func describeObject(names map[string]string, name string, object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		names[name] = fmt.Sprint("const ", object.Type(), " = ", object.Val().ExactString())
	case *types.TypeName:
		describeType(names, name, object.Type())
	default:
		names[name] = typeText(object.Type())
	}
}

func describeType(names map[string]string, name string, typ types.Type) {
	switch underlying := typ.Underlying().(type) {
	case *types.Struct:
		names[name] = "struct"
		for field := range underlying.Fields() {
			if field.Exported() {
				names[name+"."+field.Name()] = typeText(field.Type())
			}
		}
	case *types.Interface: // one more method would break its implementations
		names[name] = fmt.Sprint("interface of ", underlying.NumMethods(), " methods")
	default:
		names[name] = typeText(underlying)
	}
	for owner, receiver := range map[string]types.Type{name: typ, "*" + name: types.NewPointer(typ)} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				names[owner+"."+method.Obj().Name()] = "method " + typeText(method.Type())
			}
		}
	}
}

// typeText leaves out the names of a function's parameters and results.
func typeText(typ types.Type) string {
	signature, ok := typ.(*types.Signature)
	if !ok {
		return typ.String()
	}
	list := func(tuple *types.Tuple) (all []string) {
		for v := range tuple.Variables() {
			all = append(all, typeText(v.Type()))
		}
		return all
	}
	return fmt.Sprint("func", list(signature.Params()), list(signature.Results()), " variadic=", signature.Variadic())
}
