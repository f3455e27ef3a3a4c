import { MissingPeer, UnsupportedBullMq } from '../jobs/errors'

// Loads the optional peers. Each `require` names its package and stands in a `try` of its own.
// A bundler then includes the package if it is installed, and does not fail if it is not.

const EARLIEST_VERSIONS = { bullmq: '6.7', ioredis: '5', pg: '8.10' }

type Peer = keyof typeof EARLIEST_VERSIONS

type Loaded = { module: any, version: string | undefined } | { cause: unknown }

export function loadBullMq (driver: string): typeof import('bullmq') {
  let loaded: Loaded
  try {
    loaded = { module: require('bullmq'), version: require('bullmq/package.json').version }
  } catch (cause) {
    loaded = { cause }
  }
  return check('bullmq', `bullmq ${driver}`, loaded)
}

export function loadIoredis (): typeof import('ioredis').Redis {
  let loaded: Loaded
  try {
    loaded = { module: require('ioredis'), version: require('ioredis/package.json').version }
  } catch (cause) {
    loaded = { cause }
  }
  return check('ioredis', 'bullmq ioredis', loaded).default
}

export function loadPg (): typeof import('pg') {
  let loaded: Loaded
  try {
    loaded = { module: require('pg'), version: versionOfPg() }
  } catch (cause) {
    loaded = { cause }
  }
  return check('pg', 'bullmq pg', loaded)
}

/** pg 8.15.0 to 8.16.0 do not export their package.json. Every version that is too old does. */
function versionOfPg (): string | undefined {
  try {
    return require('pg/package.json').version
  } catch {
    return undefined
  }
}

/** Returns the module, or throws an error that says what to install. */
function check (peer: Peer, toInstall: string, loaded: Loaded): any {
  const earliest = EARLIEST_VERSIONS[peer]
  if ('cause' in loaded) {
    throw Object.assign(new MissingPeer(peer, earliest, 'it could not be loaded', toInstall), loaded)
  }

  const { module, version } = loaded
  const isTooOld = version !== undefined && version.localeCompare(earliest, 'en', { numeric: true }) < 0
  if (isTooOld) throw new MissingPeer(peer, earliest, `${version} is installed`, `${peer}@latest`)
  return module
}

/** Checks that BullMQ has the methods that we override, which would otherwise go uncalled in silence. */
export function expectMethods (Class: { prototype: any } | undefined, name: string, methods: string[]): void {
  const missing = methods.find((method) => typeof Class?.prototype[method] !== 'function')
  if (missing !== undefined) throw new UnsupportedBullMq(`the method ${name}#${missing}`)
}
