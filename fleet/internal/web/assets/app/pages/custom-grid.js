import {all, get, post, total} from '../lib/api.js';
import {h} from '../lib/dom.js';
import {count, touched} from '../lib/format.js';
import {live, refresh} from '../lib/live.js';
import {button, empty, link, notice, section, toast} from '../lib/parts.js';
import {go} from '../lib/router.js';
import {may} from '../lib/session.js';
import {instanceGrid} from './instances.js';
import {steer} from './steer.js';
import {custom} from './updates.js';

const title = 'Custom Update Service Grid';

export async function customGrid(service, asked) {
  const drafts = await all('/campaigns', {serviceId: service.id, kind: 'manual', state: 'new'});
  const k = asked ? await get(`/campaigns/${Number(asked)}`) : drafts[0];
  if (!k || k.serviceId !== service.id || k.kind !== 'manual') {
    const begin = may.provider && service.latest && button('Make one', () => custom(service), 'quiet');
    return [section(title, 'Pick claims by hand, and update only those.'), h('div.card', null, empty('No custom group is open. ', begin))];
  }
  const open = k.state === 'new' && may.provider, serviceId = service.id;
  const members = word => async (selection, done) => {
    toast(`${word === 'add' ? 'Added' : 'Removed'} ${touched(await post(`/campaigns/${k.id}/members/${word}`, selection))}`);
    done();
    await refresh();
  };
  const update = () => steer(k, 'start', () => go(`/app/campaigns/${k.id}`));
  const other = d => d.id !== k.id && h('span.chip', null, link(`services/${serviceId}/custom/${d.id}`, `Group ${d.id}, for ${d.version}`));
  const standing = ({n}) =>
    notice('busy', link(`campaigns/${k.id}`, `Group ${k.id}`), ` has ${count(n, 'claim')}, for version ${k.version}.`);
  return [
    section(title, open ? 'Add claims to the group, and then press Update.' : null, drafts.map(other),
      open && button('Update', update, 'primary')),
    live(async () => ({n: await total('/instances', {serviceId, memberOf: k.id})}), standing, {poll: false}),
    await instanceGrid(service, {
      path: `/campaigns/${k.id}/claims`,
      fixed: null,
      filters: [{name: 'member', label: 'In the group or not', choices: [['yes', 'In the group'], ['no', 'Not in the group']]}],
      translate: ({member, ...query}) => (member ? {...query, [member === 'yes' ? 'memberOf' : 'notMemberOf']: k.id} : query),
      more: [{label: 'Group', cell: i => i.member && h('span.badge.busy', null, 'In the group')}],
      bulk: open && [['Add to group', members('add')], ['Remove from group', members('remove')]],
    }),
  ];
}
