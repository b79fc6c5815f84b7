import assert from "node:assert/strict";
import { ORIGIN, sees, shoot, visit } from "./browser.js";

const { DEVELOPER, MEMBER, GATEWAY } = process.env;

visit("a bad token is told why", null, async (page) => {
  for (const [token, cause] of [
    ["swt_0", "unknown or revoked"],
    [GATEWAY, "role is gateway"],
    ["“é”", "no token"],
  ]) {
    await page.getByLabel("Token").fill(token);
    await page.keyboard.press("Enter");
    await sees(page.getByRole("alert"), cause);
  }
  await shoot(page, "sign-in");
});

visit("each page says that it is empty, and is reached by its key", DEVELOPER, async (page) => {
  await sees(page, "Nothing waits for you");
  await shoot(page, "empty");
  for (const [key, text] of [
    ["2", "No events yet"],
    ["3", "No skills yet"],
    ["4", "No runs yet"],
    ["5", "Nothing is done or spent"],
  ]) {
    await page.keyboard.press(key);
    await sees(page, text);
  }
  await page.goto(`${ORIGIN}/#/runs/missing`);
  await sees(page.getByRole("alert"), "No run has the id");
});

visit("a page outlasts a silent agent, and a revoked token signs out", DEVELOPER, async (page) => {
  await page.route("**/api/**", (route) => route.abort());
  await sees(page.getByRole("alert"), "The agent does not answer");
  await page.unroute("**/api/**");
  await page.getByRole("alert").waitFor({ state: "hidden" });
  await page.evaluate(() => sessionStorage.setItem("skillwall-token", "swt_0"));
  await sees(page.getByRole("alert"), "unknown or revoked");
  await page.getByLabel("Token").waitFor();
});

visit("a member is told what needs a developer", MEMBER, async (page) => {
  await sees(page.getByRole("alert"), "needs the role developer");
});

visit("the browser refuses markup and other origins", DEVELOPER, async (page) => {
  await assert.rejects(
    page.evaluate(() => document.body.insertAdjacentHTML("beforeend", "<b>")),
    /TrustedHTML/,
  );
  const refused = await page.evaluate(
    () =>
      new Promise((resolve) => {
        addEventListener(
          "securitypolicyviolation",
          (it) => it.blockedURI.startsWith("http") && resolve(it.effectiveDirective),
        );
        fetch("http://127.0.0.1:1/").catch(() => {});
      }),
  );
  assert.equal(refused, "connect-src");
});
