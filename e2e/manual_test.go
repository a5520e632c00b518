package e2e

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/fieldbridge/fieldbridge/e2e/internal/gatewaytest"
)

var (
	manualBlock   = regexp.MustCompile("(?s)```(\\w*)\n(.*?)```")
	manualCode    = regexp.MustCompile("`[^`\n]*`")
	manualLink    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	manualHeading = regexp.MustCompile(`(?m)^#+ (.*)$`)
	manualSigns   = regexp.MustCompile(`[^\pL\pN _-]`)
)

// manualAnchors returns a page's anchors, as GitHub makes them from its headings.
func manualAnchors(page string) (anchors []string) {
	for _, heading := range manualHeading.FindAllStringSubmatch(manualBlock.ReplaceAllString(page, ""), -1) {
		anchors = append(anchors, strings.ReplaceAll(manualSigns.ReplaceAllString(strings.ToLower(heading[1]), ""), " ", "-"))
	}
	return anchors
}

func TestEveryLinkInTheManualResolves(t *testing.T) {
	links := 0
	for _, name := range projectFiles(t, ".md") {
		prose := manualCode.ReplaceAllString(manualBlock.ReplaceAllString(projectText(t, name), ""), "")
		for _, link := range manualLink.FindAllStringSubmatch(prose, -1) {
			if strings.Contains(link[1], "://") {
				continue
			}
			links++
			file, anchor, _ := strings.Cut(link[1], "#")
			target := name
			if file != "" {
				target = path.Join(path.Dir(name), file)
			}
			if _, err := os.Stat(filepath.Join(gatewaytest.Root(), target)); err != nil {
				t.Errorf("%s links to %s, which is not there", name, link[1])
			} else if anchor != "" && !slices.Contains(manualAnchors(projectText(t, target)), anchor) {
				t.Errorf("%s links to %s, which is no heading", name, link[1])
			}
		}
	}
	if links == 0 {
		t.Error("found no links")
	}
}

func TestEveryWholeConfigurationInTheManualHolds(t *testing.T) {
	t.Parallel()
	found := 0
	for _, name := range projectFiles(t, ".md") {
		for _, block := range manualBlock.FindAllStringSubmatch(projectText(t, name), -1) {
			language, text := block[1], block[2]
			if language != "yaml" || !hasTopKey(text, "name") || !hasTopKey(text, "buses") {
				continue
			}
			found++
			t.Run(name, func(t *testing.T) { exampleCheck(t, text) })
		}
	}
	if found == 0 {
		t.Error("found no configurations")
	}
}

func TestTheArchitectureNamesFilesThatExist(t *testing.T) {
	page := projectText(t, "docs/develop/architecture.md")
	files := regexp.MustCompile("`([a-z/_]+\\.go)`").FindAllStringSubmatch(page, -1)
	for _, file := range files {
		if _, err := os.Stat(filepath.Join(gatewaytest.Root(), file[1])); err != nil {
			t.Error(err)
		}
	}
	if len(files) == 0 {
		t.Error("the page names no file")
	}
}
