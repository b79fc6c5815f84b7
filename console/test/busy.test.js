import assert from "node:assert/strict";
import { ORIGIN, sees, shoot, visit } from "./browser.js";

const { DEVELOPER, MEMBER, GATEWAY } = process.env;
const MARKUP = "<img src=x onerror=alert(1)>";

visit("a run shows its timeline, and its spend against the cap", DEVELOPER, async (page) => {
  await page.keyboard.press("4");
  await page.getByRole("link", { name: "forecast" }).click();
  await sees(page, "40¢ of 50¢");
  const steps = await page.locator("summary code").allTextContents();
  assert.match(
    steps.join("\n"),
    /connect to api\.example\.com:443.*\nlook up paste\.example\.org\nrun \/usr\/bin\/rm -rf/,
  );
  await shoot(page, "run");
});

visit(
  "an approval is answered by a click or by keys, and its card stays",
  DEVELOPER,
  async (page) => {
    const [push, connection] = [0, 1].map((index) => page.locator("article").nth(index));
    await sees(push, "git push --force origin main");
    await sees(page.getByRole("navigation"), "2");
    await shoot(page, "approvals");
    const place = await connection.boundingBox();
    await push.getByRole("button", { name: "Reject" }).click();
    await sees(push, "Rejected.");
    assert.deepEqual(await connection.boundingBox(), place);

    // Past the links to its skill and its run.
    for (const key of ["j", "Tab", "Tab", "Tab", "Enter"]) await page.keyboard.press(key);
    await sees(connection, "Approved once.");
  },
);

visit("the feed is live, is filtered, and keeps text as text", DEVELOPER, async (page) => {
  await page.keyboard.press("2");
  await sees(page, `echo '${MARKUP}' '\\u{202e}txt.exe'`);
  await fetch(`${ORIGIN}/api/v1/firewall/evaluate`, {
    method: "POST",
    headers: { Authorization: `Bearer ${GATEWAY}` },
    body: JSON.stringify({ tool: "mail.send", skill: "deploy", arguments: { text: MARKUP } }),
  });
  await sees(page.locator("summary").first(), `call mail.send {"text":"${MARKUP}"}`);
  assert.equal(await page.locator("main img").count(), 0);
  await shoot(page, "events");

  await page.keyboard.type("/weather\n");
  await page.getByLabel("Verdict").selectOption("deny");
  await page.locator("summary").nth(2).waitFor({ state: "detached" });
  await page.reload();
  await sees(page, "look up paste.example.org");
  assert.equal(await page.locator("summary").count(), 2);
  await page.keyboard.type("j\n");
  await sees(page.locator("details[open]"), "no-recursive-delete");

  await page.getByRole("searchbox", { name: "Skill" }).fill("not a name");
  await page.keyboard.press("Enter");
  await sees(page.getByRole("alert"), "may hold only");
});

visit(
  "a skill shows what it declared beside what it did",
  MEMBER,
  async (page) => {
    await page.keyboard.press("3");
    await sees(page, "weather");
    await shoot(page, "skills");
    await page.getByRole("link", { name: "rates" }).click();
    await sees(page, `Exchange rates. ${MARKUP}`);
    const [, declared, done] = await page
      .getByRole("row", { name: /^Hosts/ })
      .getByRole("cell")
      .allTextContents();
    assert.match(declared, /api\.example\.com/);
    assert.match(done, /deny collect\.example\.net/);
    await sees(page, "sync.sh:1");
    await sees(page, "It cannot");
    await shoot(page, "skill");
  },
  { colorScheme: "dark" },
);

visit("the tester gives a verdict, or says what is wrong", DEVELOPER, async (page) => {
  await page.keyboard.press("5");
  await page.getByLabel("Skill").fill("weather");
  for (const [kind, action, spent, answer] of [
    ["tcp", "api.example.com:443", "0", /^allow/],
    ["tcp", "api.example.com:443", "45", /^deny over the cost cap/],
    ["tcp", "api.example.com", "0", "Give a port"],
    ["exec", "rm 'a", "0", "A quote is not closed"],
    ["tool", "mail.send {", "0", "not JSON"],
    ["tool", 'mail.send {"to": "a"}', "0", /^audit/],
    ["exec", "rm -rf 'a b'", "0", "recursive delete is not allowed"],
  ]) {
    await page.getByLabel("Kind").selectOption(kind);
    await page.getByLabel("Cents spent").fill(spent);
    await page.getByLabel("Action").fill(action);
    await page.keyboard.press("Enter");
    await sees(page, answer);
  }
  await shoot(page, "tester");
});

visit(
  "a narrow window needs no sideways scrolling",
  DEVELOPER,
  async (page) => {
    await page.keyboard.press("2");
    await sees(page, "look up paste.example.org");
    await shoot(page, "narrow");
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 390);
  },
  { viewport: { width: 390, height: 700 } },
);
