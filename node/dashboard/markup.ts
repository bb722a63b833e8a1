const LOGO = `<path d="M16 5 27 13 23 26H9L5 13Z" fill="none" stroke="#2f8f78" stroke-width="2"/>
<g fill="#2f8f78"><circle cx="16" cy="5" r="4"/><circle cx="27" cy="13" r="4"/><circle cx="23" cy="26" r="4"/>
<circle cx="9" cy="26" r="4"/><circle cx="5" cy="13" r="4"/></g>`

export const ICON = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32">${LOGO}</svg>`

/** The page's frame. It is the same for everyone: all data is added by the script, as text. */
export const MARKUP = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>rwmesh</title>
<link rel="icon" href="/icon.svg">
<link rel="stylesheet" href="/style.css">
<script type="module" src="/page/main.js"></script>
</head>
<body>
<header>
  <img src="/icon.svg" alt="" width="26" height="26"><strong>rwmesh</strong>
  <span id="identity" class="quiet"></span>
</header>
<p id="connection" role="alert"></p>
<noscript>The dashboard needs JavaScript. "rwmesh status" gives the same answers.</noscript>
<main id="main" hidden>
  <h1 id="headline" aria-live="polite"></h1>
  <div id="answers"></div>
  <section id="reshape" aria-label="Reshape"></section>

  <section class="card" aria-labelledby="peers-title">
    <div class="bar">
      <h2 id="peers-title">Peers</h2>
      <button id="trial" type="button" hidden>Try a write</button>
    </div>
    <ul id="peers"></ul>
    <p id="last-write" class="quiet" aria-live="polite"></p>
    <div id="others"></div>
  </section>

  <div class="columns">
    <div>
      <section id="files" class="card" aria-labelledby="files-title">
        <div class="bar">
          <h2 id="files-title" tabindex="-1">Files</h2>
          <button id="find-deleted" type="button">Find a deleted file</button>
          <button id="upload" type="button" class="primary">Upload</button>
          <input id="chosen" type="file" multiple hidden>
        </div>
        <nav id="path" aria-label="Folder"></nav>
        <div id="uploading" hidden>
          <bdi id="upload-name"></bdi>
          <progress id="upload-progress" aria-labelledby="upload-name"></progress>
          <button id="cancel-upload" type="button">Cancel</button>
        </div>
        <div id="listing"></div>
      </section>
      <section id="recent" class="card" aria-label="Recent changes"></section>
    </div>

    <div>
      <section id="transfers" class="card" aria-label="Transfers"></section>
      <section class="card" aria-labelledby="sync-title">
        <h2 id="sync-title">Synced folders</h2>
        <div id="sync"></div>
      </section>
      <section id="scrub" class="card" aria-label="Scrub"></section>
      <section id="secrecy" class="card" aria-label="Secrecy"></section>
      <section class="card" aria-labelledby="invite-title">
        <h2 id="invite-title">Invite a laptop</h2>
        <div class="bar">
          <select id="role" aria-label="Role">
            <option value="member">Member: holds, reads, writes</option>
            <option value="storage">Storage: only holds</option>
            <option value="client">Client: only reads, writes</option>
          </select>
          <button id="invite" type="button">Invite</button>
        </div>
        <div id="invitation"></div>
      </section>
    </div>
  </div>
</main>

<dialog id="history" aria-labelledby="history-title">
  <div class="bar">
    <h2 id="history-title">History</h2>
    <button id="close-history" type="button">Close</button>
  </div>
  <form id="history-form" class="bar">
    <input id="history-name" aria-label="Full name" placeholder="folder/name" required spellcheck="false">
    <button>Show</button>
  </form>
  <div id="versions"></div>
  <p id="history-notice" role="status"></p>
</dialog>
<div id="notices" role="status"></div>
</body>
</html>
`
