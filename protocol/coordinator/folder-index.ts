/** Finds the items at or under a name without looking at the others. */
export class FolderIndex<Item extends { name: string }> {
  readonly #items = new Map<string, Item>()
  /** By folder: the names of the items and folders directly in it. */
  readonly #children = new Map<string, Set<string>>()

  add(item: Item): void {
    this.#items.set(item.name, item)
    for (let name = item.name; name !== ''; name = parentOf(name)) {
      const siblings = this.#children.get(parentOf(name)) ?? new Set()
      if (siblings.has(name)) return
      this.#children.set(parentOf(name), siblings.add(name))
    }
  }

  remove(item: Item): void {
    this.#items.delete(item.name)
    for (
      let name = item.name;
      name !== '' && !this.#items.has(name) && !this.#children.has(name);
      name = parentOf(name)
    ) {
      const siblings = this.#children.get(parentOf(name))
      siblings?.delete(name)
      if (siblings?.size === 0) this.#children.delete(parentOf(name))
    }
  }

  *within(folder: string): Generator<Item> {
    const item = this.#items.get(folder)
    if (item) yield item
    for (const child of this.#children.get(folder) ?? []) yield* this.within(child)
  }
}

function parentOf(name: string): string {
  return name.slice(0, Math.max(0, name.lastIndexOf('/')))
}
