// Keeping the keyboard's place when the control that had the focus is replaced.

const FOCUSABLE = ":is(a[href], button, input, select, [tabindex='0']):not(:disabled)";
const TAB = "[aria-current='page']";

/**
 * Call it before `root` changes, and its result afterwards. The focus goes to what the lost control's
 * `data-heir` selects, or else to the control that is nearest to where it was.
 */
export function holdFocus(root) {
  const held = document.activeElement;
  if (!root.contains(held)) return () => {};
  const wasTab = held.matches(TAB);
  const path = [];
  for (let node = held; node !== root; node = node.parentNode) {
    path.push([node.parentNode, [...node.parentNode.childNodes].indexOf(node)]);
  }
  return () => {
    // A ring on the tab of the last view would point the wrong way.
    if (wasTab && !held.matches(TAB)) return root.querySelector(TAB)?.focus({ preventScroll: true });
    const isLost = held.disabled || (!held.isConnected && document.activeElement === document.body);
    if (!isLost) return;
    const [parent, index] = path.find(([each]) => each.isConnected);
    const named = held.dataset.heir && root.querySelector(held.dataset.heir);
    const tab = parent === root && root.querySelector(TAB); // the view is another
    const heir = named || controlIn(parent.childNodes[index]) || tab || controlIn(parent);
    if (!heir) parent.tabIndex = -1;
    (heir || parent).focus({ preventScroll: true });
  };
}

const controlIn = (node) => (node?.matches?.(FOCUSABLE) ? node : node?.querySelector?.(FOCUSABLE));
