/** What a system leaves in any folder that was looked at. It does not keep a deleted folder alive. */
export const SYSTEM_LITTER = ['.DS_Store', 'Thumbs.db', 'ehthumbs.db', 'desktop.ini']

export const DEFAULT_PATTERNS = [
  ...SYSTEM_LITTER,
  ...['._*', 'Icon[\r]', '.Spotlight-V100', '.Trashes', '.fseventsd', '.TemporaryItems'],
  ...['$RECYCLE.BIN', 'System Volume Information'],
  ...['/lost+found', '.Trash-*', '.nfs[0-9a-f]*', '.fuse_hidden*'],
  ...['*~', '*.sw[nop]', '.*.sw[a-x]', '.#*', '\\#*#', '*.kate-swp', '.goutputstream-*', '*___jb_*___'],
  ...['~$*', '.~lock.*#', '*.tmp', '*.crdownload'],
]
